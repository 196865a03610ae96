package treetest

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// Compare fails the test unless the items want and got, files or directories,
// are equal in names, bytes, modes, owners, modification times, symlinks, hard
// links and xattrs, and got is as sparse as want. Sockets in want are passed over.
func Compare(t testing.TB, want, got string) {
	t.Helper()
	differences, err := Differences(want, got)
	if err != nil {
		t.Fatalf("cannot compare %q with %q: %v", want, got, err)
	}
	for _, d := range differences[:min(len(differences), 20)] {
		t.Error(d)
	}
	if len(differences) > 20 {
		t.Errorf("and %d more differences", len(differences)-20)
	}
}

// Differences describes all that Compare would object to.
func Differences(want, got string) (list []string, err error) {
	var sides [2]side
	for i, path := range []string{want, got} {
		if path, err = filepath.Abs(path); err != nil {
			return nil, err
		}
		root, err := os.OpenRoot(filepath.Dir(path))
		if err != nil {
			return nil, err
		}
		defer root.Close() //nolint:errcheck // it was only read
		sides[i] = side{root, filepath.Base(path), make(map[inode]string)}
	}
	c := comparison{sides: sides}
	err = c.item(".")
	return c.differences, err
}

type inode struct{ device, number uint64 }

type side struct {
	root *os.Root
	top  string
	// first has the first name of each inode.
	first map[inode]string
}

// facts must be equal on both sides.
type facts struct {
	Mode, Time, Owner, Device, Target, Xattrs, LinkedTo string
	Size                                                int64
}

// seen is one item of one side. file is open for a file or directory.
type seen struct {
	facts
	info      fs.FileInfo
	file      *os.File
	inode     inode
	allocated int64
}

func (s side) look(path string) (it seen, err error) {
	name := filepath.Join(s.top, path)
	if it.info, err = s.root.Lstat(name); err != nil {
		return it, err
	}
	mode := it.info.Mode()
	it.Mode, it.Time = mode.String(), it.info.ModTime().UTC().String()
	switch {
	case mode.IsRegular():
		it.Size = it.info.Size()
		fallthrough
	case mode.IsDir():
		it.file, err = s.root.Open(name)
	case mode.Type() == fs.ModeSymlink:
		it.Target, err = s.root.Readlink(name)
	}
	if err == nil {
		err = it.addSystemFacts(filepath.Join(s.root.Name(), name))
	}
	if it.inode != (inode{}) {
		if it.LinkedTo = s.first[it.inode]; it.LinkedTo == "" {
			s.first[it.inode] = path
		}
	}
	return it, err
}

func (it seen) close() error {
	if it.file == nil {
		return nil
	}
	return it.file.Close()
}

type comparison struct {
	sides       [2]side
	differences []string
	buffers     [2][256 << 10]byte
}

func (c *comparison) differ(path, format string, args ...any) {
	c.differences = append(c.differences, fmt.Sprintf("%q: ", path)+fmt.Sprintf(format, args...))
}

func (c *comparison) item(path string) (err error) {
	want, wantErr := c.sides[0].look(path)
	got, gotErr := c.sides[1].look(path)
	defer func() { err = errors.Join(err, want.close(), got.close()) }()
	switch {
	case wantErr == nil && errors.Is(gotErr, fs.ErrNotExist):
		if want.info.Mode().Type() != fs.ModeSocket {
			c.differ(path, "is missing")
		}
		return nil
	case gotErr == nil && errors.Is(wantErr, fs.ErrNotExist):
		c.differ(path, "should not be there")
		return nil
	case wantErr != nil || gotErr != nil:
		return errors.Join(wantErr, gotErr)
	}
	if want.facts != got.facts {
		c.differ(path, "is %#v, want %#v", got.facts, want.facts)
	}
	switch {
	case want.info.IsDir() && got.info.IsDir():
		return c.children(path, want, got)
	case want.Size > 0 && want.Size == got.Size:
		// File systems differ in how they round, and in their own bookkeeping.
		if want.allocated < want.Size/2 && got.allocated > 2*want.allocated+1<<20 {
			c.differ(path, "takes %d bytes of the disk, want about %d", got.allocated, want.allocated)
		}
		return c.content(path, want, got)
	}
	return nil
}

func (c *comparison) children(path string, want, got seen) error {
	names, wantErr := want.file.Readdirnames(-1)
	more, gotErr := got.file.Readdirnames(-1)
	if err := errors.Join(wantErr, gotErr); err != nil {
		return err
	}
	names = append(names, more...)
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		if err := c.item(filepath.Join(path, name)); err != nil {
			return err
		}
	}
	return nil
}

// content passes over what is a hole on both sides.
func (c *comparison) content(path string, want, got seen) error {
	for offset := int64(0); ; offset += int64(len(c.buffers[0])) {
		if offset = min(nextData(want.file, offset, want.Size), nextData(got.file, offset, got.Size)); offset >= want.Size {
			return nil
		}
		n := min(int64(len(c.buffers[0])), want.Size-offset)
		_, wantErr := want.file.ReadAt(c.buffers[0][:n], offset)
		_, gotErr := got.file.ReadAt(c.buffers[1][:n], offset)
		if err := errors.Join(wantErr, gotErr); err != nil {
			return err
		}
		if !bytes.Equal(c.buffers[0][:n], c.buffers[1][:n]) {
			c.differ(path, "has other bytes within %d of offset %d", n, offset)
			return nil
		}
	}
}
