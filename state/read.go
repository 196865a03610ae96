package state

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// withCopy runs read on a chunk's entry, without waiting for writers. A compaction that has just
// moved the frame looks like damage, so on damage it tries again with the writer's lock held. If
// that fails too, the copy is dropped, and if report is set, the next Audit returns it.
func (c *Chunks) withCopy(id chord.ID, report bool, read func(entry) error) error {
	attempt := func() (entry, error) {
		e, held, err := c.index.get(id)
		if err != nil {
			return e, err
		} else if !held {
			return e, ErrNotHeld
		}
		return e, read(e)
	}
	if _, err := attempt(); !errors.Is(err, ErrDamaged) {
		return err
	}
	return c.write(func() error {
		e, damage := attempt()
		if !errors.Is(damage, ErrDamaged) {
			return damage
		}
		if errors.Is(damage, os.ErrNotExist) {
			// The whole file is dropped, as Audit would, so that it is indexed again if it comes
			// back.
			if err := cmp.Or(c.files.detectChange(e.at.file), c.files.checkSuspects()); err != nil {
				return fmt.Errorf("cannot drop the copies of a missing file: %w", err)
			}
			if e, damage = attempt(); errors.Is(damage, ErrNotHeld) {
				return fmt.Errorf("%w: its file is missing", ErrDamaged)
			} else if !errors.Is(damage, ErrDamaged) {
				return damage
			}
		}
		c.store.log.Error("dropping a damaged copy", "chunk", id, "file", c.files.folder.path(e.at.file), "error", damage)
		drop := c.files.drop
		if report {
			drop = c.files.dropDamaged
		}
		if err := drop([]entry{e}); err != nil {
			return fmt.Errorf("cannot drop a damaged copy: %w", err)
		}
		return damage
	})
}

func (c *Chunks) readFrame(e entry, buf []byte) (l label, body []byte, err error) {
	err = c.files.folder.read(e.at.file, func(f *os.File) (err error) {
		l, body, err = readFrame(f, e, buf)
		return err
	})
	return l, body, err
}

// Read gives a body, in buf if that has the capacity, after checking its hash.
// It gives ErrNotHeld, or ErrDamaged for a bad copy, which it drops. A fault
// that may pass, such as a lack of descriptors or memory, drops nothing.
func (c *Chunks) Read(id chord.ID, buf []byte) (protocol.Descriptor, protocol.Shard, []byte, error) {
	var l label
	var body []byte
	err := c.withCopy(id, false, func(e entry) (err error) {
		l, body, err = c.readFrame(e, buf)
		return err
	})
	if err != nil {
		return protocol.Descriptor{}, 0, nil, err
	}
	return l.descriptor, l.shard, body, nil
}

// ReadRange gives part of a body, in buf if that has the capacity. It reads no
// more than that, so it cannot check the hash. Its errors are those of Read.
func (c *Chunks) ReadRange(id chord.ID, offset, length int, buf []byte) (protocol.Shard, []byte, error) {
	var shard protocol.Shard
	err := c.withCopy(id, false, func(e entry) error {
		if offset < 0 || length < 0 || length > int(e.Size) || offset > int(e.Size)-length {
			return fmt.Errorf("%d bytes at offset %d are not within a body of %d", length, offset, e.Size)
		}
		shard, buf = e.Shard, withLength(buf, length)
		return c.files.folder.read(e.at.file, func(f *os.File) error {
			_, err := f.ReadAt(buf, e.at.bodyStart()+int64(offset))
			return err
		})
	})
	if err != nil {
		return 0, nil, err
	}
	return shard, buf, nil
}

// Descriptor reads a chunk's descriptor without its body. Its errors are those of Read.
func (c *Chunks) Descriptor(id chord.ID) (protocol.Descriptor, error) { return c.descriptor(id, false) }

// Descriptors gives descriptors in the order of ids. It passes over chunks
// that are not held, and over damaged copies, which the next Audit names.
func (c *Chunks) Descriptors(ids []chord.ID) ([]protocol.Descriptor, error) {
	found := make([]protocol.Descriptor, 0, len(ids))
	for _, id := range ids {
		if d, err := c.descriptor(id, true); err == nil {
			found = append(found, d)
		} else if !errors.Is(err, ErrNotHeld) && !errors.Is(err, ErrDamaged) {
			return nil, err
		}
	}
	return found, nil
}

func (c *Chunks) descriptor(id chord.ID, report bool) (protocol.Descriptor, error) {
	var l label
	err := c.withCopy(id, report, func(e entry) error {
		return c.files.folder.read(e.at.file, func(f *os.File) (err error) {
			l, err = readLabel(f, id, e.at)
			return err
		})
	})
	return l.descriptor, err
}
