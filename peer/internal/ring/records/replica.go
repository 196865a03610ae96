package records

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// maxBytes keeps a message of records well within the protocol's limit.
const maxBytes = 2 << 20

// Config sets up a Replica.
type Config struct {
	Self     protocol.Holder
	DB       *state.Records
	Roster   *roster.Roster
	Table    *overlay.Table
	Endpoint *rpc.Endpoint
	Client   *Client
	// OnTombstones is called whenever tombstones arrive, also known ones, after the attempt to store them.
	OnTombstones func(context.Context, []protocol.Record) error
	Timing       timing.Timing
	Random       *rand.Rand
	Log          *slog.Logger
}

// Replica owns this peer's part of the ring's records. It stores only records with a good signature, acknowledges them
// after they are synced, and keeps the other replicas of its arc up to date. It applies listings and revocations to the
// roster. It is safe for concurrent use.
type Replica struct {
	cfg         Config
	summaries   summaries
	assignments assignments
	leaving     leaveFlag
	// applying is held from when records of the roster are stored until the roster has them. It guards unstored.
	applying sync.Mutex
	unstored map[protocol.Slot]protocol.Record
}

// Open loads the stored roster into cfg.Roster.
func Open(cfg Config) (*Replica, error) {
	err := cfg.DB.Each(protocol.Span{Roster: true}, func(rec protocol.Record) bool {
		if err := cfg.Roster.Apply(rec); err != nil {
			cfg.Log.Debug("passed over an entry of the roster", "cause", err)
		}
		return true
	})
	if err != nil {
		return nil, fmt.Errorf("cannot read the roster: %w", err)
	}
	return &Replica{cfg: cfg, unstored: map[protocol.Slot]protocol.Record{}}, nil
}

// Replicate answers REPLICATE.
func (rp *Replica) Replicate(ctx context.Context, _ protocol.Identity, recs []protocol.Record) (protocol.None, error) {
	return protocol.None{}, rp.store(ctx, recs)
}

// store checks records and merges them into this peer's own. If one is bad, it stores none.
func (rp *Replica) store(ctx context.Context, recs []protocol.Record) error {
	var tombstones []protocol.Record
	for _, rec := range recs {
		if err := rp.check(rec); err != nil {
			return err
		}
		if rec.Kind == protocol.KindTombstone {
			tombstones = append(tombstones, rec)
		}
	}
	err := rp.mergeAndApply(recs)
	if len(tombstones) > 0 {
		// Tombstones are obeyed even if the merge failed: on a full disk, dropping bodies is what makes room.
		if err := rp.cfg.OnTombstones(ctx, tombstones); err != nil {
			return err
		}
	}
	return err
}

func (rp *Replica) mergeAndApply(recs []protocol.Record) error {
	if slices.ContainsFunc(recs, protocol.Record.Everywhere) {
		rp.applying.Lock()
		defer rp.applying.Unlock()
	}
	changed, err := rp.merge(recs)
	if err != nil {
		err = errors.Join(err, rp.applyUnstored(recs))
	}
	for _, rec := range changed {
		if rec.Everywhere() {
			err = errors.Join(err, rp.cfg.Roster.Apply(rec))
		}
	}
	return errors.Join(err, rp.discardRemovals(changed))
}

func (rp *Replica) check(rec protocol.Record) error {
	if err := rec.Verify(); err != nil || !rec.Everywhere() {
		return err
	}
	return rp.cfg.Roster.Check(rec)
}

// Put answers PUTRECORD and DELETE. It stores records on the responsible peer and its replicas.
func (rp *Replica) Put(ctx context.Context, _ []chord.Peer, recs []protocol.Record) ([]protocol.Receipt, error) {
	var widest uint8
	for _, rec := range recs {
		widest = max(widest, rec.Copies)
	}
	receipts := make([]protocol.Receipt, len(recs))
	var failure error
	replicas := rp.replicas(widest)
	rpc.Each(replicas, len(replicas), func(r replicaPeer) (protocol.MemberID, error) {
		return rp.send(ctx, r.peer, slices.DeleteFunc(slices.Clone(recs), func(rec protocol.Record) bool { return rec.Copies < r.minCopies }))
	}, func(r replicaPeer, member protocol.MemberID, err error) {
		if err != nil {
			rp.cfg.Log.Debug("a replica did not take records", "peer", rp.cfg.Roster.Name(r.peer.ID), "cause", err)
			failure = fmt.Errorf("no peer could store the record: %s", err.Error())
		}
		for i, rec := range recs {
			switch receipt := &receipts[i]; {
			case rec.Copies < r.minCopies:
			case err != nil:
				receipt.Missed++
			case !slices.Contains(receipt.Members, member):
				receipt.Members = append(receipt.Members, member)
			}
		}
	})
	if slices.ContainsFunc(receipts, func(r protocol.Receipt) bool { return len(r.Members) == 0 }) {
		return nil, failure
	}
	return receipts, nil
}

// send has one peer store records, and gives that peer's member.
func (rp *Replica) send(ctx context.Context, to chord.Peer, recs []protocol.Record) (member protocol.MemberID, err error) {
	if to == rp.cfg.Self.Peer {
		return rp.cfg.Self.Member, rp.store(ctx, recs)
	}
	for len(recs) > 0 {
		n := fitting(recs)
		reply, err := rpc.Ask(ctx, rp.cfg.Endpoint, protocol.Replicate, to, recs[:n])
		if err != nil {
			return member, err
		}
		member, recs = reply.From.Member, recs[n:]
	}
	return member, nil
}

// fitting counts the records at the start of recs that go in one message.
func fitting(recs []protocol.Record) int {
	size := 0
	for i, rec := range recs {
		if size += rec.Size(); size > maxBytes {
			return i
		}
	}
	return len(recs)
}

// Tombstones looks up the tombstones among a peer's own records.
type Tombstones struct{ DB *state.Records }

// Of gives the owner's tombstone of a chunk, if this peer has it.
func (t Tombstones) Of(chunk chord.ID, owner protocol.MemberID) (*protocol.Record, error) {
	slot := protocol.Record{Kind: protocol.KindTombstone, Author: owner, Name: chunk[:]}.Slot()
	recs, err := t.DB.Fetch(false, []protocol.Slot{slot})
	if len(recs) == 0 {
		return nil, err
	}
	return &recs[0], err
}
