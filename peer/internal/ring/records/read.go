package records

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

const maxListedPairs = 1000

// Get answers GETRECORD. It merges what the replicas have, since the responsible peer may be new to its arc.
func (rp *Replica) Get(ctx context.Context, _ []chord.Peer, keys []protocol.Key) ([]protocol.Found, error) {
	found := make([]protocol.Found, len(keys))
	replicas := rp.replicas(1)
	rpc.Each(replicas, len(replicas), func(r replicaPeer) ([][]protocol.Record, error) {
		return rpc.Call(ctx, rp.cfg.Endpoint, protocol.ReadReplica, r.peer, keys)
	}, func(r replicaPeer, answers [][]protocol.Record, err error) {
		if err != nil {
			rp.cfg.Log.Debug("a replica gave no records", "peer", rp.cfg.Roster.Name(r.peer.ID), "cause", err)
		}
		for i := range found {
			if len(answers) != len(keys) {
				found[i].Missed++
				continue
			}
			found[i].Answered++
			found[i].Records = merged(found[i].Records, answers[i])
		}
	})
	return found, nil
}

// merged adds to recs those of more that are signed, and newer than what recs has in their slots.
func merged(recs, more []protocol.Record) []protocol.Record {
	for _, rec := range more {
		slot := rec.Slot()
		switch i := slices.IndexFunc(recs, func(r protocol.Record) bool { return r.Slot() == slot }); {
		case i >= 0 && !rec.Supersedes(recs[i]), rec.Verify() != nil:
		case i >= 0:
			recs[i] = rec
		default:
			recs = append(recs, rec)
		}
	}
	return recs
}

// Read answers READREPLICA.
func (rp *Replica) Read(_ context.Context, _ protocol.Identity, keys []protocol.Key) ([][]protocol.Record, error) {
	if len(keys) > protocol.GetRecord.Batch {
		return nil, fmt.Errorf("%d keys are over the limit of %d", len(keys), protocol.GetRecord.Batch)
	}
	answers := make([][]protocol.Record, len(keys))
	for i, key := range keys {
		recs, err := rp.cfg.DB.At(chord.ID(key))
		if err != nil {
			return nil, err
		}
		// Any member can put its own tombstones at any key. They are left out, so that they cannot fill the answer.
		answers[i] = slices.DeleteFunc(recs, func(r protocol.Record) bool { return r.Kind == protocol.KindTombstone })
	}
	return answers, nil
}

// ListPairs answers PAIRS.
func (rp *Replica) ListPairs(context.Context, protocol.Identity, protocol.None) (list protocol.PairList, err error) {
	err = rp.cfg.DB.Each(protocol.Span{}, func(rec protocol.Record) bool {
		if rec.Kind == protocol.KindPair && !rec.Unset {
			if list.Count++; list.Count <= maxListedPairs {
				list.Names = append(list.Names, rec.Name)
			}
		}
		return true
	})
	return list, err
}
