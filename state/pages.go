package state

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
)

// bbolt's page format, version 2. It is in the machine's byte order.
const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2

	pageHead    = 16 // page number 8, kind 2, count 2, further pages 4
	elementSize = 16
	bucketHead  = 16 // root page 8, sequence 8

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10

	maxDepth = 32
)

var native = binary.NativeEndian

// boltMeta is what a meta page says of the last commit.
type boltMeta struct {
	version                       uint32
	root, freelist, pages, commit uint64
}

// readMeta gives the newer of the two meta pages that pass their checksum.
func readMeta(f *os.File) (boltMeta, error) {
	var best boltMeta
	for page := range int64(2) {
		var b [64]byte
		if _, err := f.ReadAt(b[:], page*pageSize+pageHead); isDataLoss(err) {
			continue
		} else if err != nil {
			return best, err
		}
		sum := fnv.New64a()
		sum.Write(b[:56])
		m := boltMeta{native.Uint32(b[4:]), native.Uint64(b[16:]), native.Uint64(b[32:]), native.Uint64(b[40:]), native.Uint64(b[48:])}
		if native.Uint32(b[:]) == boltMagic && native.Uint64(b[56:]) == sum.Sum64() && m.commit >= best.commit {
			best = m
		}
	}
	if best.pages == 0 {
		return best, fmt.Errorf("%w: it has no valid meta page", errCorrupt)
	}
	return best, nil
}

// isDataLoss reports whether a failed read means that the bytes are gone, and not
// that the machine is short of something.
func isDataLoss(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, os.ErrNotExist) || unreadable(err)
}

// pageCheck verifies the structure of a file before bbolt opens it. bbolt trusts every page: a
// cycle overflows its stack, which no recover catches, and a wrong freelist makes it overwrite live
// data. bbolt's own Check is no help, because it trusts the pages just as much.
type pageCheck struct {
	file  *os.File
	seen  []bool
	bufs  [maxDepth][]byte
	value func(table, key, value []byte)
}

// checkPages gives errCorrupt unless the file is a tree of tables in key order,
// with no page used twice. It passes every stored value to value.
func checkPages(f *os.File, m boltMeta, value func(table, key, value []byte)) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	// Free pages at the end need never have been written, so the file may be a little short.
	if m.pages < 4 || m.pages > uint64(info.Size())/pageSize+1<<20 {
		return fmt.Errorf("%w: it is too short for %d pages", errCorrupt, m.pages)
	}
	c := pageCheck{file: f, seen: make([]bool, m.pages), value: value}
	c.seen[0], c.seen[1] = true, true
	if err := c.tree(m.root, 0, nil, nil, nil); err != nil {
		return err
	}
	return c.freelist(m.freelist)
}

func badPage(page uint64, what string) error {
	return fmt.Errorf("%w: page %d %s", errCorrupt, page, what)
}

func (c *pageCheck) mark(page uint64) error {
	if page >= uint64(len(c.seen)) || c.seen[page] {
		return badPage(page, "is out of range or used twice")
	}
	c.seen[page] = true
	return nil
}

func (c *pageCheck) read(page uint64, depth int) ([]byte, error) {
	if depth >= maxDepth {
		return nil, badPage(page, "lies too deep")
	}
	if err := c.mark(page); err != nil {
		return nil, err
	}
	b, err := c.fill(page, depth, pageSize)
	if err != nil {
		return nil, err
	}
	further := uint64(native.Uint32(b[12:]))
	if native.Uint64(b) != page || further > 8*maxShelfValue/pageSize {
		return nil, badPage(page, "has a wrong header")
	}
	for i := range further {
		if err := c.mark(page + 1 + i); err != nil {
			return nil, err
		}
	}
	if further == 0 {
		return b, nil
	}
	return c.fill(page, depth, int(further+1)*pageSize)
}

func (c *pageCheck) fill(page uint64, depth, size int) ([]byte, error) {
	c.bufs[depth] = withLength(c.bufs[depth], size)
	_, err := c.file.ReadAt(c.bufs[depth], int64(page)*pageSize)
	if isDataLoss(err) {
		err = badPage(page, "cannot be read: "+err.Error())
	}
	return c.bufs[depth], err
}

// tree checks the pages from page down, whose keys must lie in [low, high).
// table is nil in the top tree, which lists the tables.
func (c *pageCheck) tree(page uint64, depth int, table, low, high []byte) error {
	b, err := c.read(page, depth)
	if err != nil {
		return err
	}
	if native.Uint16(b[8:]) == leafPage {
		return c.leaf(page, b, depth, table, low, high)
	}
	count := int(native.Uint16(b[10:]))
	if native.Uint16(b[8:]) != branchPage || count == 0 || pageHead+count*elementSize > len(b) {
		return badPage(page, "is neither branch nor leaf")
	}
	for i := range count {
		e := b[pageHead+i*elementSize:]
		key, next := subslice(e, native.Uint32(e), native.Uint32(e[4:])), high
		if i+1 < count {
			n := e[elementSize:]
			if next = subslice(n, native.Uint32(n), native.Uint32(n[4:])); len(next) == 0 {
				return badPage(page, "has a key out of place")
			}
		}
		if !between(key, low, next) || !between(key, low, high) {
			return badPage(page, "has a key out of place")
		}
		if err := c.tree(native.Uint64(e[8:]), depth+1, table, key, next); err != nil {
			return err
		}
	}
	return nil
}

func (c *pageCheck) leaf(page uint64, b []byte, depth int, table, low, high []byte) error {
	count := int(native.Uint16(b[10:]))
	if native.Uint16(b[8:]) != leafPage || pageHead+count*elementSize > len(b) {
		return badPage(page, "is not a leaf")
	}
	for i := range count {
		e := b[pageHead+i*elementSize:]
		flags, at, keySize := native.Uint32(e), native.Uint32(e[4:]), native.Uint32(e[8:])
		key, value := subslice(e, at, keySize), subslice(e, at+keySize, native.Uint32(e[12:]))
		if !between(key, low, high) || i > 0 && bytes.Equal(key, low) {
			return badPage(page, "has a key out of place")
		}
		low = key
		var err error
		switch {
		case table != nil && flags == 0:
			c.value(table, key, value)
		case table != nil || flags != 1 || len(value) < bucketHead:
			err = badPage(page, "confuses a table with a value")
		case native.Uint64(value) != 0:
			err = c.tree(native.Uint64(value), depth+1, key, nil, nil)
		case len(value) < bucketHead+pageHead:
			err = badPage(page, "has a table that is cut short")
		default: // A small table lies inside its entry.
			err = c.leaf(page, value[bucketHead:], depth, key, nil, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *pageCheck) freelist(page uint64) error {
	b, err := c.read(page, 0)
	if err != nil {
		return err
	}
	count, list := uint64(native.Uint16(b[10:])), b[pageHead:]
	if count == 0xFFFF {
		count, list = native.Uint64(list), list[8:]
	}
	if native.Uint16(b[8:]) != freelistPage || count > uint64(len(list)/8) {
		return badPage(page, "is not a freelist")
	}
	for i := range count {
		if err := c.mark(native.Uint64(list[8*i:])); err != nil {
			return err
		}
	}
	return nil
}

// subslice gives size bytes of b from at, or nil if b ends before.
func subslice(b []byte, at, size uint32) []byte {
	if uint64(at)+uint64(size) > uint64(len(b)) {
		return nil
	}
	return b[at:][:size]
}

func between(key, low, high []byte) bool {
	return len(key) > 0 && bytes.Compare(key, low) >= 0 && (high == nil || bytes.Compare(key, high) < 0)
}

// withLength gives a slice of n bytes, in buf if that has the capacity.
func withLength(buf []byte, n int) []byte {
	if cap(buf) < n {
		return make([]byte, n)
	}
	return buf[:n]
}
