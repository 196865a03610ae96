package snapshot

import (
	"archive/tar"
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
)

var tarTypes = [...]byte{
	File: tar.TypeReg, Dir: tar.TypeDir, Symlink: tar.TypeSymlink,
	FIFO: tar.TypeFifo, CharDevice: tar.TypeChar, BlockDevice: tar.TypeBlock,
}

// A PAX key cannot hold "=". GNU tar reads these escapes.
var xattrEscaper = strings.NewReplacer("%", "%25", "=", "%3D")

// WriteTar writes the item inside as a PAX archive. The item is called name there. If name is
// empty, a directory's entries are at the top, and the directory itself is "./". Holes become
// zeros. It stops at the first lost piece, without the end-of-archive mark.
func (t Tree) WriteTar(ctx context.Context, inside, name string, w io.Writer) error {
	out := tar.NewWriter(w)
	var dirs []string // those that the current entry lies in
	var links Links[string]
	found := false
	err := t.sequence(ctx, out, func(ctx context.Context, s *sequencer) error {
		return t.Cursor(inside).Each(ctx, func(path string, e Entry) error {
			// Every entry must lie in a directory: one beneath a symlink would make an unpacker
			// write outside its target.
			for parent, _ := Split(path); path != inside; dirs = dirs[:len(dirs)-1] {
				if len(dirs) == 0 {
					return malformed("%q lies in no directory", path)
				}
				if dirs[len(dirs)-1] == parent {
					break
				}
			}
			if found = true; e.Type == Dir {
				dirs = append(dirs, path)
			}
			h, weight := tarHeader(inside, name, path, e)
			if first, ok := links.Earlier(e.Origin, h.Name); ok {
				h.Typeflag, h.Linkname, h.Size, e.Content = tar.TypeLink, first, 0, nil
			}
			err := s.add(ctx, step{action: func() error {
				if err := out.WriteHeader(h); err != nil {
					return fmt.Errorf("cannot write %s: %w", describe(path), err)
				}
				return nil
			}}, weight)
			if err != nil {
				return err
			}
			return s.addFile(ctx, path, e)
		}, nil)
	})
	if err != nil {
		return err
	}
	if !found {
		return notFound(inside)
	}
	return out.Close()
}

func tarHeader(inside, top, path string, e Entry) (h *tar.Header, weight int) {
	rest, _ := Below(inside, path)
	name := Join(top, rest)
	if e.Type == Dir {
		name = cmp.Or(name, ".") + "/"
	} else if name == "" {
		_, name = Split(cmp.Or(inside, "item"))
	}
	h = &tar.Header{
		Format: tar.FormatPAX, Typeflag: tarTypes[e.Type], Name: name, Linkname: e.Target, Size: e.Size,
		Mode: int64(UnixMode(e.Mode)), Uid: int(e.UID), Gid: int(e.GID), ModTime: e.ModTime,
		Devmajor: int64(e.Major), Devminor: int64(e.Minor), PAXRecords: make(map[string]string, len(e.Xattrs)),
	}
	weight = len(path) + len(e.Target)
	for _, x := range e.Xattrs {
		h.PAXRecords["SCHILY.xattr."+xattrEscaper.Replace(x.Name)] = string(x.Value)
		weight += len(x.Name) + len(x.Value)
	}
	return h, weight
}
