package records

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/protocol"
)

const maxListedPairs = 1000

// read merges what the replicas have, since the responsible peer may be new to its arc.
func (s *Store) read(ctx context.Context, _ []chord.Peer, keys []protocol.Key) ([]protocol.Found, error) {
	found := make([]protocol.Found, len(keys))
	var mu sync.Mutex // guards found
	var all sync.WaitGroup
	for _, r := range s.replicas(1) {
		all.Go(func() {
			answers, err := overlay.Call(ctx, s.ring, protocol.ReadReplica, r.peer, keys)
			if err != nil {
				s.ring.Log.Debug("a replica gave no records", "peer", s.ring.Roster.Name(r.peer.ID), "cause", err)
			}
			mu.Lock()
			defer mu.Unlock()
			for i := range found {
				if len(answers) != len(keys) {
					found[i].Missed++
					continue
				}
				found[i].Answered++
				for _, rec := range answers[i] {
					found[i].Records = merged(found[i].Records, rec)
				}
			}
		})
	}
	all.Wait()
	return found, nil
}

// Canvass is Get from each of the members, since a record that was stored
// while most were off can be on any. It names those that did not answer.
func (s *Store) Canvass(ctx context.Context, members []roster.Member, like ...protocol.Record) (found []protocol.Found, unheard []protocol.MemberID) {
	found, keys := make([]protocol.Found, len(like)), keysOf(like)
	var mu sync.Mutex // guards found and unheard
	var all sync.WaitGroup
	asking := make(chan struct{}, maxParallel)
	for _, m := range members {
		asking <- struct{}{}
		all.Go(func() {
			answers, err := overlay.Call(ctx, s.ring, protocol.ReadReplica, m.Peer, keys)
			<-asking
			mu.Lock()
			defer mu.Unlock()
			if err != nil || len(answers) != len(keys) {
				unheard = append(unheard, m.Member)
				return
			}
			for i, want := range like {
				for _, rec := range genuine(answers[i], want) {
					found[i].Records = merged(found[i].Records, rec)
				}
			}
		})
	}
	all.Wait()
	return found, unheard
}

func keysOf(recs []protocol.Record) []protocol.Key {
	keys := make([]protocol.Key, len(recs))
	for i, rec := range recs {
		keys[i] = protocol.Key(rec.RingKey())
	}
	return keys
}

// genuine keeps the records that are signed, and of the kind, author and key asked for.
func genuine(recs []protocol.Record, want protocol.Record) []protocol.Record {
	return slices.DeleteFunc(recs, func(r protocol.Record) bool {
		return r.Kind != want.Kind || r.Kind != protocol.KindPair && r.Author != want.Author || r.RingKey() != want.RingKey() || r.Verify() != nil
	})
}

func merged(recs []protocol.Record, rec protocol.Record) []protocol.Record {
	slot := rec.Slot()
	i := slices.IndexFunc(recs, func(r protocol.Record) bool { return r.Slot() == slot })
	switch {
	case i >= 0 && !rec.Supersedes(recs[i]), rec.Verify() != nil:
	case i >= 0:
		recs[i] = rec
	default:
		recs = append(recs, rec)
	}
	return recs
}

func (s *Store) readReplica(_ context.Context, _ protocol.Identity, keys []protocol.Key) ([][]protocol.Record, error) {
	if len(keys) > protocol.GetRecord.Batch {
		return nil, fmt.Errorf("%d keys are over the limit of %d", len(keys), protocol.GetRecord.Batch)
	}
	answers := make([][]protocol.Record, len(keys))
	for i, key := range keys {
		recs, err := s.db.At(chord.ID(key))
		if err != nil {
			return nil, err
		}
		// Anyone can put tombstones of its own at any key. They must not crowd out what is asked for.
		answers[i] = slices.DeleteFunc(recs, func(r protocol.Record) bool { return r.Kind == protocol.KindTombstone })
	}
	return answers, nil
}

func (s *Store) listPairs(context.Context, protocol.Identity, protocol.None) (list protocol.PairList, err error) {
	err = s.db.Each(protocol.Span{}, func(rec protocol.Record) bool {
		if rec.Kind == protocol.KindPair && !rec.Unset {
			if list.Count++; list.Count <= maxListedPairs {
				list.Names = append(list.Names, rec.Name)
			}
		}
		return true
	})
	return list, err
}
