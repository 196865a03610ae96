package memring

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Image is a copy of a peer's folder, as a backup of its whole machine would keep it.
type Image struct{ dir string }

// Image copies the folder of a peer that is stopped.
func (r *Ring) Image(name string) Image {
	r.t.Helper()
	image := Image{filepath.Join(r.t.TempDir(), filepath.Base(r.Dir(name)))}
	r.replace(name, r.Dir(name), image.dir)
	return image
}

// RollBack puts an image in the place of the folder of a peer that is stopped.
func (r *Ring) RollBack(name string, image Image) {
	r.t.Helper()
	r.replace(name, image.dir, r.Dir(name))
}

// Clone puts an image on a new machine. The test calls that machine name, while
// its peer has the keys and the name of the peer that the image was taken of.
func (r *Ring) Clone(name string, image Image) {
	r.t.Helper()
	r.peer(name).dir = filepath.Join(r.t.TempDir(), filepath.Base(image.dir))
	r.RollBack(name, image)
}

// replace keeps the files' times, by which the storage tells whether a chunk file was changed behind its back.
func (r *Ring) replace(peer, from, to string) {
	r.t.Helper()
	if _, running := r.Peers[peer]; running {
		r.t.Fatal(peer, "is running")
	}
	source := os.DirFS(from)
	err := errors.Join(os.RemoveAll(to), os.CopyFS(to, source), fs.WalkDir(source, ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := d.Info()
		if err != nil {
			return err
		}
		return os.Chtimes(filepath.Join(to, path), info.ModTime(), info.ModTime())
	}))
	if err != nil {
		r.t.Fatal(err)
	}
}
