package catalogue

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Prepare brings the catalogue up to date, and makes sure that this peer is its writer.
func (c *Catalogue) Prepare(ctx context.Context) error {
	_, err := c.write(ctx, 0, func() ([]entry, error) { return nil, nil })
	return err
}

// Commit lists the chunks that this writer has yet to list, and then a snapshot if one is given. The entries survive as
// many losses as a chunk of the degree. It counts the other members that have them.
func (c *Catalogue) Commit(ctx context.Context, degree protocol.Degree, needed []state.OwnChunk, snapshot *Snapshot) (replicas int, err error) {
	// The entries get one copy more than the losses to survive, and another since one replica may be the owner.
	return c.write(ctx, degree.Parity+2, func() (entries []entry, err error) {
		chunks, err := c.unlisted(needed)
		for some := range slices.Chunk(chunks, chunksPerEntry) {
			entries = append(entries, entry{Chunks: some})
		}
		if snapshot != nil {
			if len(entries) == 0 {
				entries = append(entries, entry{})
			}
			entries[len(entries)-1].Snapshot = snapshot
		}
		return entries, err
	})
}

// unlisted gives the needed chunks that this writer has not listed. That includes those listed only by earlier writers,
// since one of them may have begun to drop them, and a new listing overrules the drop.
func (c *Catalogue) unlisted(needed []state.OwnChunk) (chunks []Chunk, err error) {
	var known epochsByChunk
	inherited := c.known.inherited(c.role.Epoch)
	if inherited {
		if known, err = c.epochsByChunk(); err != nil {
			return nil, err
		}
	}
	for _, want := range needed {
		switch own, ok := c.cfg.DB.Index().Chunk(want.Serial); {
		case !ok || own.Stage == state.Doomed:
			// A pin does not protect a chunk from an earlier writer's deletion whose entry was read only now.
			return nil, ErrChunksLost
		case own.Stage != state.Catalogued, inherited && known[own.ID].listed != c.role.Epoch:
			chunks = append(chunks, Chunk{ID: own.ID, Degree: own.Degree, Length: own.Length, TableLength: own.TableLength, Tree: own.Tree})
		}
	}
	return chunks, nil
}

// Forget writes entries that delete snapshots. Their chunks stay until Drop.
func (c *Catalogue) Forget(ctx context.Context, ids []SnapshotID) error {
	_, err := c.write(ctx, 0, func() (entries []entry, _ error) {
		for some := range slices.Chunk(ids, idsPerEntry) {
			entries = append(entries, entry{Forgotten: some})
		}
		return entries, nil
	})
	return err
}

// Drop writes entries that say that chunks at the stage Doomed are to be deleted, and fails unless a quorum has them.
// It must succeed before the tombstones are written. Repeating it adds no entry.
func (c *Catalogue) Drop(ctx context.Context, ids []chord.ID) error {
	_, err := c.write(ctx, 0, func() (entries []entry, err error) {
		for _, id := range ids {
			if own, ok := c.cfg.DB.Index().ByID(id); ok && own.Stage != state.Doomed {
				return nil, errors.New("an entry of the catalogue has come to light that lists some of the chunks")
			}
		}
		known, err := c.epochsByChunk()
		for some := range slices.Chunk(slices.DeleteFunc(slices.Clone(ids), func(id chord.ID) bool { return known[id].gone() }), idsPerEntry) {
			entries = append(entries, entry{Dropped: some})
		}
		return entries, err
	})
	if err != nil {
		return err
	}
	wanted := make(map[chord.ID]bool, len(ids))
	for _, id := range ids {
		wanted[id] = true
	}
	var recs []protocol.Record
	err = c.each(func(rec protocol.Record, e entry) error {
		if slices.ContainsFunc(e.Dropped, func(id chord.ID) bool { return wanted[id] }) {
			recs = append(recs, rec)
		}
		return nil
	})
	if err != nil {
		return err
	}
	replicas, err := c.publish(ctx, recs...)
	if err != nil {
		return err
	}
	return c.awaitDropQuorum(ctx, replicas)
}

// write appends the entries that compose gives, and counts the other members that have them. It calls compose under
// ringLock, once the catalogue is up to date.
func (c *Catalogue) write(ctx context.Context, copies uint8, compose func() ([]entry, error)) (replicas int, err error) {
	if err := c.ringLock.Acquire(ctx, 1); err != nil {
		return 0, err
	}
	defer c.ringLock.Release(1)
	if err := c.prepare(ctx); err != nil {
		return 0, err
	}
	entries, err := compose()
	if err != nil {
		return 0, err
	}
	replicas = math.MaxInt
	for _, e := range entries {
		if len(e.Forgotten)+len(e.Dropped) > 0 && (c.Condition().Gap > 0 || c.role.Unconfirmed) {
			return 0, errors.New("the catalogue is not known to be complete")
		}
		e.PreviousEpoch = c.known.top.epoch
		// A gap blocks deletion, so no entry is kept less safely than those before it.
		rec, err := seal(c.cfg.Keys, name{c.known.top.number + 1, c.role.Epoch}, max(copies, c.known.copies, 1), e)
		if err != nil {
			return 0, err
		}
		// A write that seems to fail may have reached the ring. So the entry is first stored as pending, and prepare
		// sends it again, and its number never gets other content.
		b, err := rec.MarshalBinary()
		if err == nil {
			err = c.notes.Put(pendingKey, b)
		}
		if err != nil {
			return 0, err
		}
		n, err := c.append(ctx, rec, epochsByChunk{})
		if err != nil {
			return 0, err
		}
		replicas = min(replicas, n)
	}
	return replicas, nil
}

func (c *Catalogue) prepare(ctx context.Context) error {
	h, err := c.refresh(ctx)
	if err != nil {
		return err
	}
	if c.role.Superseded || c.replaced() {
		return ErrSuperseded
	}
	if c.role.Epoch == 0 || c.role.MayTakeOver || h.epoch > c.role.Epoch {
		if err := c.takeOver(ctx, h); err != nil {
			return err
		}
	}
	if h.head < c.known.top.number {
		// The ring has lost records, or never got the last head.
		if _, err := c.republish(ctx, h.head); err != nil {
			return err
		}
	}
	stored, err := c.notes.Get(pendingKey)
	if err != nil || stored == nil {
		return err
	}
	var pending protocol.Record
	if err := pending.UnmarshalBinary(stored); err != nil || pending.Verify() != nil {
		// The pending entry is damaged, but may be in the ring. A new epoch avoids using its name for other content.
		return errors.Join(c.takeOver(ctx, h), c.notes.Delete(pendingKey))
	}
	if c.known.has(nameOf(pending)) {
		return nil
	}
	known, err := c.epochsByChunk()
	if err == nil {
		_, err = c.append(ctx, pending, known)
	}
	return err
}

// takeOver makes this peer the writer, in an epoch above all that are known. The clock is used only to avoid epochs
// that cannot be seen now.
func (c *Catalogue) takeOver(ctx context.Context, h ringHead) error {
	epoch := max(h.epoch+1, c.known.highestEpoch()+1, c.role.Epoch+1, uint64(max(time.Now().UnixMilli(), 0)))
	if _, err := c.publish(ctx, c.writer(epoch)); err != nil {
		return err
	}
	return c.setRole(func(r *role) { r.Epoch, r.MayTakeOver = epoch, false })
}

func (c *Catalogue) writer(epoch uint64) protocol.Record {
	return protocol.Record{Kind: protocol.KindWriter, Copies: 1, Version: epoch, Value: c.cfg.Self.Peer.ID[:]}.Signed(c.cfg.Keys.Signing())
}

func (c *Catalogue) head(n name, copies uint8) protocol.Record {
	return protocol.Record{Kind: protocol.KindHead, Copies: copies, Version: n.number, Value: binary.BigEndian.AppendUint64(nil, n.epoch)}.Signed(c.cfg.Keys.Signing())
}

// append publishes an entry and then the head, since a head without its entry would be a gap for ever. known may be
// empty if the entry was composed since ringLock was taken.
func (c *Catalogue) append(ctx context.Context, rec protocol.Record, known epochsByChunk) (replicas int, err error) {
	if replicas, err = c.publish(ctx, rec); err != nil {
		return 0, err
	}
	if err := c.adopt([]protocol.Record{rec}, known); err != nil {
		return 0, err
	}
	// The entry counts even if this fails: readers look past the head, and the next write repairs it.
	if _, err := c.publish(ctx, c.head(nameOf(rec), rec.Copies), c.writer(c.role.Epoch)); err != nil {
		c.cfg.Log.Debug("the catalogue's head is behind", "cause", err)
	}
	return replicas, nil
}

// publish stores records in the ring. It counts the other members that have the record with the fewest replicas, and
// fails if that is none.
func (c *Catalogue) publish(ctx context.Context, recs ...protocol.Record) (replicas int, err error) {
	receipts, err := c.cfg.Records.Put(ctx, recs...)
	if err != nil {
		return 0, fmt.Errorf("cannot write the catalogue: %w", err)
	}
	replicas = math.MaxInt
	for _, r := range receipts {
		replicas = min(replicas, len(slices.DeleteFunc(r.Members, func(m protocol.MemberID) bool { return m == c.cfg.Self.Member })))
	}
	if replicas == 0 {
		return 0, errors.New("cannot write the catalogue: no other peer stored it")
	}
	return replicas, nil
}

// Republish stores every entry in the ring again, and counts the other members that have the least replicated one.
func (c *Catalogue) Republish(ctx context.Context) (replicas int, err error) {
	if err := c.ringLock.Acquire(ctx, 1); err != nil {
		return 0, err
	}
	defer c.ringLock.Release(1)
	return c.republish(ctx, 0)
}

func (c *Catalogue) republish(ctx context.Context, after uint64) (replicas int, err error) {
	replicas = math.MaxInt
	var batch []protocol.Record
	flush := func() error {
		n, err := c.publish(ctx, batch...)
		replicas, batch = min(replicas, n), nil
		return err
	}
	err = c.each(func(rec protocol.Record, _ entry) error {
		if nameOf(rec).number > after {
			if batch = append(batch, rec); len(batch) == entriesPerRead {
				return flush()
			}
		}
		return nil
	})
	if err == nil {
		err = flush()
	}
	if err == nil && c.known.top.number > 0 {
		_, err = c.publish(ctx, c.head(c.known.top, c.known.copies))
	}
	return replicas, err
}
