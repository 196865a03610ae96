package records_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/test/partring"
	"github.com/ringvault/ringvault/protocol"
)

var check = partring.Check

func pair(author *partring.Member, name string, version uint64, value []byte) protocol.Record {
	return protocol.Record{Kind: protocol.KindPair, Name: []byte(name), Version: version, Value: value}.Signed(author.Keys.Signing())
}

// forge gives a later version of a record under the old signature.
func forge(rec protocol.Record) protocol.Record {
	rec.Version++
	return rec
}

// plant writes records to a member's disk, with no check and no word to others.
func plant(t *testing.T, m *partring.Member, recs ...protocol.Record) {
	t.Helper()
	_, err := m.DB.Records().Merge(recs...)
	check(t, err)
}

func replicate(t *testing.T, to *partring.Member, recs ...protocol.Record) error {
	_, err := to.Replica.Replicate(t.Context(), protocol.Identity{}, recs)
	return err
}

func same(a, b protocol.Record) bool { return a.Sum() == b.Sum() }

// has reports whether exactly these versions of the records are on a member's disk.
func has(t *testing.T, m *partring.Member, recs ...protocol.Record) bool {
	t.Helper()
	var slots []protocol.Slot
	for _, rec := range recs {
		slots = append(slots, rec.Slot())
	}
	stored, err := m.DB.Records().Fetch(recs[0].Everywhere(), slots)
	check(t, err)
	return slices.EqualFunc(stored, recs, same)
}

func allHave(t *testing.T, members []*partring.Member, recs ...protocol.Record) bool {
	return !slices.ContainsFunc(members, func(m *partring.Member) bool { return !has(t, m, recs...) })
}

func TestOneBadRecordRefusesAll(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		admin, m := r.Members[0], r.Members[1]
		good := pair(m, "good", 1, nil)
		renamed := pair(m, "bad", 1, nil)
		renamed.Author = admin.Self.Member
		revocation, err := protocol.Marshal(protocol.Revocation{Chain: m.Chain})
		check(t, err)
		for name, bad := range map[string]protocol.Record{
			"an altered record":              forge(pair(m, "bad", 1, nil)),
			"another member as author":       renamed,
			"a listing with another's chain": admin.Listing(t, 2, "impostor").Signed(m.Keys.Signing()),
			"a revocation by no admin":       protocol.Record{Kind: protocol.KindRevocation, Name: admin.Self.Member[:], Value: revocation}.Signed(m.Keys.Signing()),
		} {
			if replicate(t, admin, good, bad) == nil || has(t, admin, good) || has(t, admin, bad) {
				t.Errorf("%s did not refuse the message", name)
			}
			if _, err := m.Records.Put(t.Context(), bad); err == nil {
				t.Errorf("%s got a receipt", name)
			}
		}
		if err := replicate(t, admin, good); err != nil || !has(t, admin, good) {
			t.Errorf("the good record alone was not kept: %v", err)
		}
	})
}

func TestTheNewestRecordWinsInAnyOrder(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		a, b, random := r.Members[0], r.Members[1], rand.New(rand.NewPCG(1, 2))
		for round := range 8 {
			name := fmt.Sprint("key", round)
			// Two writers tie for the highest version, and every replica must choose the same.
			versions := []protocol.Record{pair(a, name, 3, []byte("a")), pair(b, name, 3, []byte("b")), pair(a, name, 2, nil), pair(b, name, 1, nil)}
			winner := versions[0]
			if versions[1].Supersedes(winner) {
				winner = versions[1]
			}
			for _, m := range r.Members {
				order := random.Perm(len(versions))
				for _, i := range order {
					check(t, replicate(t, m, versions[i]))
				}
				if !has(t, m, winner) {
					t.Errorf("%s has kept another record after the order %v", m, order)
				}
			}
		}
	})
}

func TestAReceiptNamesTheMembersThatHaveTheRecord(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		put := func(rec protocol.Record, missed int, want ...*partring.Member) {
			t.Helper()
			receipts, err := r.Members[0].Records.Put(t.Context(), rec)
			check(t, err)
			if got := receipts[0]; got.Missed != missed || len(got.Members) != len(want) {
				t.Errorf("the receipt has %d members and %d missed, want %d and %d", len(got.Members), got.Missed, len(want), missed)
			}
			for _, m := range r.Members {
				if named, stored := slices.Contains(receipts[0].Members, m.Self.Member), has(t, m, rec); named != stored || named != slices.Contains(want, m) {
					t.Errorf("%s: named is %v, and stored is %v", m, named, stored)
				}
			}
		}
		put(pair(r.Members[0], "first", 1, nil), 0, r.Members...)

		// A leaver takes no records but the roster's, until it stays after all.
		leaver := r.Members[2]
		check(t, leaver.Replica.HandOver(t.Context()))
		put(pair(r.Members[0], "second", 1, nil), 1, r.Members[:2]...)
		check(t, replicate(t, leaver, r.Members[1].Listing(t, 2, "renamed")))
		leaver.Replica.Stay()
		put(pair(r.Members[0], "third", 1, nil), 0, r.Members...)
	})
}

func TestALeaverGoesOnlyWhenAnotherMemberHasItsRecords(t *testing.T) {
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		first, last := r.Members[0], r.Members[1]
		rec := pair(first, "only here", 1, nil)
		plant(t, first, rec)
		if err := first.Replica.HandOver(t.Context()); err != nil || !has(t, last, rec) {
			t.Fatalf("the record was not handed over: %v", err)
		}
		r.Unplug(first)
		if last.Replica.HandOver(t.Context()) == nil {
			t.Error("the last member has handed its records to nobody")
		}
		check(t, replicate(t, last, pair(last, "after the failure", 1, nil)))
	})
}

func TestAReadMergesTheReplicasAndPassesOverForgeries(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) {
		m := r.Members[0]
		old, newest := pair(m, "key", 1, nil), pair(m, "key", 2, nil)
		replicas := r.From(old.RingKey())
		plant(t, replicas[0], old)
		plant(t, replicas[1], forge(newest))
		plant(t, replicas[2], newest)
		found, err := m.Records.Get(t.Context(), old, pair(m, "absent", 1, nil))
		check(t, err)
		if !slices.EqualFunc(found[0].Records, []protocol.Record{newest}, same) || found[0].Answered != 3 || len(found[1].Records) > 0 {
			t.Errorf("Get gave %+v, want version 2 from 3 replicas, and nothing for the absent key", found)
		}

		r.Unplug(replicas[2])
		found, unheard := replicas[0].Records.Poll(t.Context(), m.Roster.Members(), old)
		if !slices.EqualFunc(found[0].Records, []protocol.Record{old}, same) || !slices.Equal(unheard, []protocol.MemberID{replicas[2].Self.Member}) {
			t.Errorf("Poll gave %+v and did not hear %v, want version 1 and the member that is off", found, unheard)
		}
	})
}

func TestAClientChecksWhatTheResponsiblePeerAnswers(t *testing.T) {
	var answer []protocol.Record
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
		m := r.Members[0]
		head := protocol.Record{Kind: protocol.KindHead, Version: 1}.Signed(m.Keys.Signing())
		writer := protocol.Record{Kind: protocol.KindWriter}.Signed(m.Keys.Signing())
		answer = []protocol.Record{forge(head), head.Signed(r.Members[1].Keys.Signing()), writer, head}
		found, err := m.Records.Get(t.Context(), head)
		if err != nil || !slices.EqualFunc(found[0].Records, []protocol.Record{head}, same) {
			t.Errorf("Get gave %+v, %v; want the genuine record alone", found, err)
		}
	}, func(m *partring.Member) {
		overlay.Handle(m.Router, protocol.GetRecord, func(context.Context, []chord.Peer, []protocol.Key) ([]protocol.Found, error) {
			return []protocol.Found{{Records: slices.Clone(answer)}}, nil
		})
	})
}

// converge starts reconciling, and waits until every member has all of want.
func converge(t *testing.T, r *partring.Ring, want []protocol.Record) {
	t.Helper()
	for _, m := range r.Members {
		r.Go(m.Replica.Run)
	}
	r.Await("every replica has every record", func() bool { return allHave(t, r.Members, want...) })
}

// scatter gives each record to a random member, and an older version of it to another.
func scatter(t *testing.T, r *partring.Ring, count int) (newest []protocol.Record) {
	random, n := rand.New(rand.NewPCG(3, 4)), len(r.Members)
	shares := make([][]protocol.Record, n)
	for i := range count {
		name, at := fmt.Sprint("key", i), random.Perm(n)
		newest = append(newest, pair(r.Members[0], name, 2, nil))
		shares[at[0]], shares[at[1]] = append(shares[at[0]], newest[i]), append(shares[at[1]], pair(r.Members[0], name, 1, nil))
	}
	for i, m := range r.Members {
		plant(t, m, shares[i]...)
	}
	return newest
}

func TestReplicasThatMissedWritesConverge(t *testing.T) {
	partring.Run(t, 3, func(t *testing.T, r *partring.Ring) { converge(t, r, scatter(t, r, 30)) })
}

func TestReplicasConvergeWhenTheStampsNeedSeveralPages(t *testing.T) {
	// A real page has 32,768 stamps, whose records would take seconds to sign and check.
	smallPages := func(m *partring.Member) {
		rpc.Handle(m.Endpoint, protocol.ListStamps, func(ctx context.Context, from protocol.Identity, q protocol.StampQuery) (protocol.StampPage, error) {
			page, err := m.Replica.Stamps(ctx, from, q)
			if page.Cut = len(page.Stamps) > 4; page.Cut {
				page.Stamps = nil
			}
			return page, err
		})
	}
	partring.Run(t, 2, func(t *testing.T, r *partring.Ring) { converge(t, r, scatter(t, r, 40)) }, smallPages)
}

func TestOneComparisonMovesMoreThanAMessageHolds(t *testing.T) {
	for name, c := range map[string]struct{ count, size int }{"many records": {1030, 0}, "large records": {36, protocol.MaxValue}} {
		t.Run(name, func(t *testing.T) {
			var comparisons sync.Map
			once := func(m *partring.Member) {
				rpc.Handle(m.Endpoint, protocol.CompareSpan, func(ctx context.Context, from protocol.Identity, q protocol.SpanSum) (protocol.Buckets, error) {
					if _, again := comparisons.LoadOrStore(q.Span, true); again {
						return nil, nil
					}
					return m.Replica.Compare(ctx, from, q)
				})
			}
			partring.Run(t, 2, func(t *testing.T, r *partring.Ring) {
				responsible, replica := r.Members[0], r.Members[1]
				var recs []protocol.Record
				for i := 0; len(recs) < c.count; i++ {
					if rec := (protocol.Record{Kind: protocol.KindPair, Name: fmt.Append(nil, i)}); rec.RingKey().Within(replica.Self.Peer.ID, responsible.Self.Peer.ID) {
						recs = append(recs, pair(replica, string(rec.Name), 1, make([]byte, c.size)))
					}
				}
				plant(t, replica, recs...)
				r.Go(responsible.Replica.Run)
				r.Await("the responsible peer has every record", func() bool { return has(t, responsible, recs...) })
			}, once)
		})
	}
}

func TestTheRosterSpreads(t *testing.T) {
	partring.Run(t, 4, func(t *testing.T, r *partring.Ring) {
		m := r.Members[1]
		known := func(name string) bool {
			return !slices.ContainsFunc(r.Members, func(other *partring.Member) bool { return other.Roster.Name(m.Self.Peer.ID) != name })
		}
		if reached, err := m.Replica.Broadcast(t.Context(), m.Listing(t, 2, "broadcast")); err != nil || reached != 3 || !known("broadcast") {
			t.Errorf("the broadcast has reached %d of 3 other members: %v", reached, err)
		}
		listing := m.Listing(t, 3, "gossip")
		check(t, replicate(t, m, listing))
		converge(t, r, []protocol.Record{listing})
		r.Await("every roster has the new name", func() bool { return known("gossip") })

		reopened := roster.New(m.Endpoint.Self().Membership)
		_, err := records.Open(records.Config{DB: r.Members[2].DB.Records(), Roster: reopened, Log: slog.New(slog.DiscardHandler)})
		if err != nil || len(reopened.Members()) != 4 || reopened.Name(m.Self.Peer.ID) != "gossip" {
			t.Errorf("after a restart the roster is %+v: %v", reopened.Members(), err)
		}
	})
}

func TestTombstonesAreStoredAndThenPassedOnEachTime(t *testing.T) {
	partring.Run(t, 1, func(t *testing.T, r *partring.Ring) {
		m, id := r.Members[0], chord.ID{7}
		tombstone, lookup := m.Tombstone(id), records.Tombstones{DB: m.DB.Records()}
		var passed []protocol.Record
		var failure error
		replica, err := records.Open(records.Config{DB: m.DB.Records(), Roster: m.Roster, OnTombstones: func(_ context.Context, recs []protocol.Record) error {
			if stored, err := lookup.Of(id, m.Self.Member); stored == nil {
				t.Errorf("the tombstone was passed on before it was stored: %v", err)
			}
			passed = append(passed, recs...)
			return failure
		}})
		check(t, err)
		// A deletion that fails is not acknowledged, so it must be tried again when the tombstone comes again.
		for _, failure = range []error{errors.New("the disk is busy"), nil} {
			if _, err := replica.Replicate(t.Context(), protocol.Identity{}, []protocol.Record{pair(m, "key", 1, nil), tombstone}); !errors.Is(err, failure) {
				t.Errorf("REPLICATE gave %v, want %v", err, failure)
			}
		}
		if !slices.EqualFunc(passed, []protocol.Record{tombstone, tombstone}, same) {
			t.Errorf("OnTombstones got %d records, want the tombstone twice", len(passed))
		}
		if stored, err := lookup.Of(id, protocol.MemberID{1}); stored != nil || err != nil {
			t.Errorf("the tombstone counts for another owner's chunk: %v", err)
		}
	})
}
