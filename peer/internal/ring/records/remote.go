package records

import (
	"context"
	"fmt"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// Remote is one peer's records at one ring key, less those that ask for no copies. It uses only the messages by which
// replicas reconcile, which every release answers.
type Remote struct {
	replica *Replica
	peer    chord.Peer
	span    protocol.Span
}

// Remote does no I/O. The peer may be this one.
func (rp *Replica) Remote(peer chord.Peer, key chord.ID) Remote { return Remote{rp, peer, spanOf(key)} }

// spanOf gives the span that has only the key.
func spanOf(key chord.ID) protocol.Span {
	before := key
	for i := len(before) - 1; i >= 0; i-- {
		if before[i]--; before[i] != 0xff {
			break
		}
	}
	return protocol.Span{From: before, To: key}
}

// Matches reports whether the peer's records have the given digest.
func (r Remote) Matches(ctx context.Context, sum protocol.Sum) (bool, error) {
	buckets, err := rpc.Call(ctx, r.replica.cfg.Endpoint, protocol.CompareSpan, r.peer, protocol.SpanSum{Span: r.span, MinCopies: 1, Sum: sum})
	return err == nil && len(buckets) == 0, err
}

// List gives the slots of the peer's records.
func (r Remote) List(ctx context.Context) (map[protocol.Slot]bool, error) {
	query := protocol.StampQuery{Span: r.span, MinCopies: 1}
	for i := range query.Buckets {
		query.Buckets[i] = 0xff
	}
	page, err := rpc.Call(ctx, r.replica.cfg.Endpoint, protocol.ListStamps, r.peer, query)
	if page.Cut {
		return nil, fmt.Errorf("it has more than %d records at one key", len(page.Stamps))
	}
	slots := make(map[protocol.Slot]bool, len(page.Stamps))
	for _, st := range page.Stamps {
		slots[st.Slot] = true
	}
	return slots, err
}

// Fetch reads the records in the slots, and checks nothing. It passes over slots that are empty by now.
func (r Remote) Fetch(ctx context.Context, slots []protocol.Slot, each func(protocol.Record) error) error {
	return r.replica.copyRecords(ctx, r.peer, false, slots, func(recs []protocol.Record) error {
		for _, rec := range recs {
			if err := each(rec); err != nil {
				return err
			}
		}
		return nil
	})
}

// Store returns once the peer has the records on its disk. They may be of any key.
func (r Remote) Store(ctx context.Context, recs []protocol.Record) error {
	_, err := r.replica.send(ctx, r.peer, recs)
	return err
}
