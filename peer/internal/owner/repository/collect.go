package repository

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// tombstonesAtOnce bounds the tombstones in memory.
const tombstonesAtOnce = 8192

// Collection is one run of getting rid of chunks. There must be one at a time.
// It is not safe for concurrent use.
type Collection struct {
	// Buried counts the chunks that got a tombstone, and Freed their bytes less those written by repacking.
	Buried int
	Freed  int64
	// Spared says that a running backup kept some chunks from going.
	Spared bool
	// Unread counts the chunks that stay because what they hold is unknown.
	Unread int

	s *Stock
	// before has the chunks that were there at the start. Later ones are none of its business.
	before []state.OwnChunk
	done   func()
}

// Collect starts a collection. The snapshots that it is to respect must be listed after this call. Close it.
func (s *Stock) Collect() *Collection {
	done := s.pins.watch()
	return &Collection{s: s, done: done, before: s.Live(func(state.OwnChunk) bool { return true })}
}

// Close ends the collection.
func (c *Collection) Close() { c.done() }

// Abandoned deletes the chunks of backups that did not finish, but for those from the serial keep on.
// It also finishes deletions that were broken off. The catalogue must have been prepared.
func (c *Collection) Abandoned(ctx context.Context, keep state.Serial) error {
	// The stage is read afresh: preparing the catalogue may have completed a backup.
	return c.bury(ctx, slices.DeleteFunc(c.s.Chunks(Serials(c.before)), func(own state.OwnChunk) bool {
		return own.Stage == state.Catalogued || own.Serial >= keep
	}))
}

// Unused deletes the chunks that the surveyed snapshots do not need, and repacks
// those of which they need little. The survey must be of all snapshots, and
// without error. moved says which chunks have the pieces of each repacked one.
func (c *Collection) Unused(ctx context.Context, v *Survey) (moved map[state.Serial][]state.Serial, err error) {
	standbys, err := v.standbys(ctx)
	if err != nil {
		return nil, err
	}
	var dead, partly []state.OwnChunk
	var live int64
	for _, own := range c.s.Chunks(Serials(c.before)) {
		switch u := v.used[own.Serial]; {
		case own.Stage != state.Catalogued, standbys[own.Serial]:
		case u == nil && v.unread[own.Serial] && len(v.used) > 0:
			c.Unread++ // its table could not be read, so it may have anything
		case u == nil:
			dead = append(dead, own)
		default:
			if live += u.bytes; Whole(own) {
				partly = append(partly, own)
			}
		}
	}
	// The dead go first, to make room for the repacking.
	if err := c.bury(ctx, dead); err != nil {
		return nil, err
	}
	moved = map[state.Serial][]state.Serial{}
	for _, batch := range planRepack(partly, v.used, live) {
		if err := c.repack(ctx, v, batch, moved); err != nil {
			return moved, fmt.Errorf("cannot repack chunks that are partly in use: %w", err)
		}
	}
	return moved, nil
}

// bury dooms chunks, and then deletes all that are doomed.
func (c *Collection) bury(ctx context.Context, chunks []state.OwnChunk) error {
	doomed, err := c.s.pins.doom(chunks)
	if err != nil {
		return err
	}
	c.Spared = c.Spared || len(doomed) < len(chunks)
	doomed = slices.DeleteFunc(c.s.Index.All(), func(own state.OwnChunk) bool { return own.Stage != state.Doomed })
	for page := range slices.Chunk(doomed, tombstonesAtOnce) {
		if err := c.s.entomb(ctx, page); err != nil {
			return err
		}
		for _, own := range page {
			c.Buried, c.Freed = c.Buried+1, c.Freed+int64(own.Length)
			c.s.noteZones(own.Serial, true)
		}
	}
	return nil
}

// entomb forgets chunks only when their tombstones are with other members.
func (s *Stock) entomb(ctx context.Context, chunks []state.OwnChunk) error {
	ids, tombstones := make([]chord.ID, len(chunks)), make([]protocol.Record, len(chunks))
	for i, c := range chunks {
		ids[i] = c.ID
		tombstones[i] = protocol.Record{Kind: protocol.KindTombstone, Name: ids[i][:]}.Signed(s.Keys.Signing())
	}
	if err := s.Catalogue.Drop(ctx, ids); err != nil {
		return err
	}
	receipts, err := s.Records.Put(ctx, tombstones...)
	if err != nil {
		return fmt.Errorf("cannot store the tombstones: %w", err)
	}
	for _, r := range receipts {
		if !slices.ContainsFunc(r.Members, func(m protocol.MemberID) bool { return m != s.Ring.Self.Member }) {
			return errors.New("cannot store the tombstones: no other peer took them")
		}
	}
	return s.Index.Remove(Serials(chunks)...)
}
