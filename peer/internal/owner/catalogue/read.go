package catalogue

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
)

// Refresh reads the entries that the ring has and this peer lacks.
func (c *Catalogue) Refresh(ctx context.Context) error {
	if err := c.ringLock.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.ringLock.Release(1)
	_, err := c.refresh(ctx)
	return err
}

// ringHead is what the ring says of the catalogue's writer and length.
type ringHead struct {
	epoch, head uint64
	writer      chord.ID
}

func (c *Catalogue) template(kind protocol.Kind, name []byte) protocol.Record {
	return protocol.Record{Kind: kind, Author: c.cfg.Self.Member, Name: name}
}

func (c *Catalogue) get(ctx context.Context, templates ...protocol.Record) ([]protocol.Found, error) {
	found, err := c.cfg.Records.Get(ctx, templates...)
	if errors.Is(err, overlay.ErrNoRoute) {
		return nil, ErrAlone
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the catalogue: %w", err)
	}
	// An answer that may have come from this peer's own replica alone says nothing of the ring.
	if slices.ContainsFunc(found, func(f protocol.Found) bool { return f.Answered == 0 || f.Answered == 1 && !c.cfg.ClientOnly }) {
		return nil, ErrAlone
	}
	return found, nil
}

func (c *Catalogue) refresh(ctx context.Context) (h ringHead, err error) {
	r := ringReader{c: c, asked: map[uint64]bool{}}
	found, err := c.get(ctx, append([]protocol.Record{c.template(protocol.KindWriter, nil), c.template(protocol.KindHead, nil)}, r.next()...)...)
	if err != nil {
		return h, err
	}
	for _, rec := range found[0].Records {
		if len(rec.Value) >= len(h.writer) {
			h.epoch, h.writer = rec.Version, chord.ID(rec.Value)
		}
	}
	for _, rec := range found[1].Records {
		if len(rec.Value) >= 8 {
			h.head = rec.Version
			c.mu.Lock()
			c.known.await(name{rec.Version, binary.BigEndian.Uint64(rec.Value)})
			c.mu.Unlock()
		}
	}
	for found = found[2:]; len(found) > 0; {
		if err := r.learn(found); err != nil {
			return h, err
		}
		if found, err = c.get(ctx, r.next()...); err != nil {
			return h, err
		}
	}
	return h, c.setRole(func(r *role) {
		r.Stale = false
		r.Superseded = r.Superseded || !r.MayTakeOver && h.epoch > 0 && h.epoch >= r.Epoch && h.writer != c.cfg.Self.Peer.ID
	})
}

// ringReader is the state of one reading of the catalogue from the ring. Its user holds ringLock.
type ringReader struct {
	c     *Catalogue
	asked map[uint64]bool
	after uint64
	// known is nil until needed.
	known epochsByChunk
}

// next gives the entries to ask for next: a page of the gaps, or else the tips that have not been asked for.
func (r *ringReader) next() (templates []protocol.Record) {
	numbers := r.c.known.gaps(r.after, entriesPerRead)
	if len(numbers) > 0 {
		r.after = numbers[len(numbers)-1]
	} else {
		numbers = slices.DeleteFunc(r.c.known.tips(), func(n uint64) bool { return r.asked[n] })
	}
	for _, n := range numbers {
		r.asked[n], templates = true, append(templates, r.c.template(protocol.KindCatalogue, name{number: n}.bytes()))
	}
	return templates
}

// learn takes in entries from the ring.
func (r *ringReader) learn(found []protocol.Found) (err error) {
	var recs []protocol.Record
	for _, f := range found {
		recs = append(recs, slices.DeleteFunc(f.Records, func(rec protocol.Record) bool { return r.c.known.has(nameOf(rec)) })...)
	}
	if len(recs) == 0 {
		return nil
	}
	// An entry that comes late may list chunks that another has dropped.
	if r.known == nil {
		if r.known, err = r.c.epochsByChunk(); err != nil {
			return err
		}
	}
	return r.c.adopt(recs, r.known)
}

// adopt stores entries locally. It updates the index first, so that after a crash between the two steps the entries are
// just read again.
func (c *Catalogue) adopt(recs []protocol.Record, known epochsByChunk) error {
	entries := make([]entry, len(recs))
	for i, rec := range recs {
		var err error
		if entries[i], err = open(c.cfg.Keys, rec); err != nil {
			return err
		}
	}
	if err := applyToIndex(c.cfg.DB.Index(), known, recs, entries); err != nil {
		return err
	}
	for i, rec := range recs {
		b, err := rec.MarshalBinary()
		if err == nil {
			err = c.entries.Put(rec.Name, b)
		}
		if err != nil {
			return err
		}
		c.mu.Lock()
		c.known.add(nameOf(rec), rec.Copies, entries[i])
		c.mu.Unlock()
	}
	return nil
}
