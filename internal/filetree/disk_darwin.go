package filetree

import "golang.org/x/sys/unix"

const keepAccessTime = 0

func (d directory) mknod(name string, mode uint32, device int) error {
	if mode&unix.S_IFMT == unix.S_IFIFO {
		return unix.Mkfifo(d.join(name), mode&^unix.S_IFMT)
	}
	return unix.Mknod(d.join(name), mode, device)
}

func (d directory) renameNew(from, to string) error { return d.renameIfAbsent(from, to) }

func (p location) shortPath() string { return p.path() }

// startFlush does nothing, because macOS has no such hint.
func (f *file) startFlush(_, _ int64) {}

// flush syncs each file, because macOS does not wait for a whole volume.
func (f *file) flush() error { return retry(func() error { return unix.Fsync(f.fd) }) }

// volume is a file system that a restore writes to.
type volume struct{}

func (d directory) volume() (volume, error) { return volume{}, nil }

func (volume) sync() error { return unix.Sync() }

func (volume) close() error { return nil }

// isMountRoot adds nothing here to what device numbers say.
func (directory) isMountRoot() bool { return false }
