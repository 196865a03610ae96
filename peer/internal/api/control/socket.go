package control

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
)

const (
	socketName = "control.sock"
	// maxSocketPath is what fits a socket's address on every system.
	maxSocketPath = 103
)

// withSocketPath calls use with a path to the socket in dir that is short
// enough for an address, and good for as long as the call lasts.
func withSocketPath(dir string, use func(path string) error) error {
	if path := filepath.Join(dir, socketName); len(path) <= maxSocketPath {
		return use(path)
	}
	if runtime.GOOS == "linux" {
		folder, err := os.Open(dir)
		if err != nil {
			return err
		}
		return errors.Join(use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), socketName)), folder.Close())
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	short, err := os.MkdirTemp("", "rv")
	if err != nil {
		return err
	}
	link := filepath.Join(short, "d")
	if err = os.Symlink(dir, link); err == nil {
		err = use(filepath.Join(link, socketName))
	}
	return errors.Join(err, os.RemoveAll(short))
}
