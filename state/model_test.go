package state

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(victimVariable); dir != "" {
		runVictim(dir)
	}
	// The command line is parsed later, so it can still ask for more.
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "8"), flag.Set("rapid.nofailfile", "true")); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// subject is a DB that a model can restart and crash.
type subject struct {
	*DB
	root, dir string
	crashes   int
}

func newSubject(t *rapid.T, root string) *subject {
	root, err := os.MkdirTemp(root, "")
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(root)) })
	s := &subject{root: root, dir: filepath.Join(root, "0")}
	s.DB = open(t, s.dir)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func (s *subject) restart(t *rapid.T) {
	old := s.dir
	if rapid.Bool().Draw(t, "crash") {
		s.crashes++
		s.dir = filepath.Join(s.root, strconv.Itoa(s.crashes))
		snapshot(t, old, s.dir)
	}
	check(t, s.Close())
	var err error
	s.DB, err = Open(s.dir, Options{})
	check(t, err)
}

// inRingOrder sorts by the distance from from, which itself comes last.
func inRingOrder(from, a, b chord.ID) int {
	wraps := func(id chord.ID) byte { return flagByte(id.Compare(from) <= 0) }
	return cmp.Or(cmp.Compare(wraps(a), wraps(b)), a.Compare(b))
}

func TestChunksAgainstModel(t *testing.T) {
	set(t, &fileLimit, 300<<10)
	var samples []sample
	for i, size := range []int{1, 300, 800, 1024, 3800, 4096, 9000, 70_000, 150_000} {
		samples = append(samples, newSample(2*i, size), sampleAt(2*i+1, size, protocol.Degree{Data: 2, Parity: 1}))
	}
	anySample := rapid.Custom(func(t *rapid.T) sample { return samples[rapid.IntRange(0, len(samples)-1).Draw(t, "")] })
	anyID := rapid.SampledFrom(append(idsOf(samples), chord.ID{}))
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		db := newSubject(t, root)
		model, capacity := map[chord.ID]Copy{}, int64(-1)
		used := func() (sum int64) {
			for _, c := range model {
				sum += int64(c.Size)
			}
			return sum
		}
		put := func(t *rapid.T) {
			s := anySample.Draw(t, "sample")
			shard := protocol.Shard(rapid.IntRange(0, len(s.bodies)-1).Draw(t, "shard"))
			d, size, standing := s.descriptor, len(s.bodies[0]), protocol.Standing{Perceived: rapid.Uint8().Draw(t, "perceived")}
			before := db.Chunks().Generation()
			fresh, err := db.Chunks().Put(d, shard, s.bodies[shard], standing)
			var want error
			old, held := model[s.id]
			switch {
			case held && old.Shard != shard:
				want = ErrOtherShard
			case held:
			case capacity >= 0 && used()+int64(size) > capacity:
				want = ErrNoRoom
			default:
				model[s.id] = Copy{s.id, d.File, d.Number, d.Degree, shard, uint32(size), standing}
			}
			if !errors.Is(err, want) || fresh != (want == nil && !held) || fresh != (db.Chunks().Generation() != before) {
				t.Fatalf("Put gave %v, %v; want the error %v", fresh, err, want)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"put": put, "put too": put,
			"put several": func(t *rapid.T) {
				for range 5 {
					put(t)
				}
			},
			"drop": func(t *rapid.T) {
				ids := rapid.SliceOfN(anyID, 0, 5).Draw(t, "ids")
				check(t, db.Chunks().Drop(ids...))
				for _, id := range ids {
					delete(model, id)
				}
			},
			"standing": func(t *rapid.T) {
				id, s := anyID.Draw(t, "id"), protocol.Standing{Perceived: 9, Surplus: rapid.Bool().Draw(t, "surplus")}
				check(t, db.Chunks().SetStandings(map[chord.ID]protocol.Standing{id: s}))
				if c, held := model[id]; held {
					c.Standing = s
					model[id] = c
				}
			},
			"capacity": func(t *rapid.T) { capacity = rapid.SampledFrom([]int64{-1, -1, 200_000, 0}).Draw(t, "capacity") },
			"compact": func(t *rapid.T) {
				check(t, db.Chunks().Compact(context.Background(), rapid.Bool().Draw(t, "thorough")))
			},
			"restart": db.restart,
			"rebuild": func(t *rapid.T) {
				check(t, db.Close())
				check(t, os.Remove(filepath.Join(db.dir, stateName)))
				db.DB = open(t, db.dir)
				// Standings fall back to what they were when the frame was written.
				for _, c := range scanAll(t, db.Chunks()) {
					if m, held := model[c.ID]; held {
						m.Standing = c.Standing
						model[c.ID] = m
					}
				}
			},
			"": func(t *rapid.T) {
				c := db.Chunks()
				c.SetCapacity(capacity)
				lost, err := c.Audit()
				if check(t, err); len(lost) > 0 || c.Used() != used() || c.Count() != len(model) {
					t.Fatalf("lost %d, Used %d, Count %d; want 0, %d, %d", len(lost), c.Used(), c.Count(), used(), len(model))
				}
				from, to := anyID.Draw(t, "from"), anyID.Draw(t, "to")
				want := slices.DeleteFunc(slices.Collect(maps.Values(model)), func(c Copy) bool { return !c.ID.Within(from, to) })
				slices.SortFunc(want, func(a, b Copy) int { return inRingOrder(from, a.ID, b.ID) })
				var got []Copy
				check(t, c.Scan(from, to, func(c Copy) bool { got = append(got, c); return true }))
				if !slices.Equal(got, want) {
					t.Fatalf("Scan gave %v, want %v", got, want)
				}
				for _, s := range samples {
					d, shard, body, err := c.Read(s.id, nil)
					m, held := model[s.id]
					if held && (err != nil || shard != m.Shard || d.ID() != s.id || !bytes.Equal(body, s.bodies[shard])) || !held && !errors.Is(err, ErrNotHeld) {
						t.Fatalf("Read of chunk %d (held: %v) gave %v", s.descriptor.Number, held, err)
					}
				}
			},
		})
	})
}

func TestRecordsAgainstModel(t *testing.T) {
	anyRecord := rapid.Custom(func(t *rapid.T) protocol.Record {
		n := rapid.IntRange(0, 3).Draw(t, "name")
		r := rapid.SampledFrom([]protocol.Record{
			{Kind: protocol.KindPair, Name: []byte{byte(n)}},
			{Kind: protocol.KindCatalogue, Name: noise(0, 16)},
			{Kind: protocol.KindCatalogue, Name: append(noise(0, 15), byte(n))},
			{Kind: protocol.KindRevocation, Name: noise(n, 32)},
			{Kind: protocol.KindTombstone, Name: bytes.Repeat([]byte{byte(85 * n)}, 32)},
		}).Draw(t, "kind")
		r.Version, r.Copies = rapid.Uint64Range(0, 2).Draw(t, "version"), rapid.Uint8Range(0, 1).Draw(t, "copies")
		r.Value = make([]byte, rapid.SampledFrom([]int{0, 10, protocol.MaxValue}).Draw(t, "size"))
		return r.Signed(ownerKey)
	})
	stampOf := func(r protocol.Record) protocol.Stamp { return protocol.Stamp{Slot: r.Slot(), Sum: r.Sum()} }
	same := func(a, b protocol.Record) bool { return a.Sum() == b.Sum() }
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		db := newSubject(t, root)
		model := map[protocol.Slot]protocol.Record{}
		t.Repeat(map[string]func(*rapid.T){
			"merge": func(t *rapid.T) {
				recs, wins := rapid.SliceOfN(anyRecord, 0, 6).Draw(t, "records"), 0
				for _, r := range recs {
					if old, ok := model[r.Slot()]; !ok || r.Supersedes(old) {
						model[r.Slot()] = r
						wins++
					}
				}
				before := db.Records().Generation()
				changed, err := db.Records().Merge(recs...)
				if check(t, err); len(changed) != wins || (wins > 0) != (db.Records().Generation() != before) {
					t.Fatalf("Merge changed %d records, want %d", len(changed), wins)
				}
			},
			"remove": func(t *rapid.T) {
				r := anyRecord.Draw(t, "record")
				if old, ok := model[r.Slot()]; ok && (same(old, r) || rapid.Bool().Draw(t, "current")) {
					r = old
					delete(model, r.Slot())
				}
				check(t, db.Records().Remove(stampOf(r)))
			},
			"restart": db.restart,
			"": func(t *rapid.T) {
				span := protocol.Span{Roster: rapid.Bool().Draw(t, "roster")}
				if !span.Roster {
					span.From, span.To = anyRecord.Draw(t, "from").Slot().Key, anyRecord.Draw(t, "to").Slot().Key
				}
				want := slices.DeleteFunc(slices.Collect(maps.Values(model)), func(r protocol.Record) bool {
					return r.Everywhere() != span.Roster || !r.Slot().Key.Within(span.From, span.To)
				})
				slices.SortFunc(want, func(a, b protocol.Record) int {
					return cmp.Or(inRingOrder(span.From, a.Slot().Key, b.Slot().Key), bytes.Compare(slotKey(a.Slot()), slotKey(b.Slot())))
				})
				var got []protocol.Record
				check(t, db.Records().Each(span, func(r protocol.Record) bool { got = append(got, r); return true }))
				slots := []protocol.Slot{{}}
				check(t, db.Records().Stamps(span, func(s protocol.Stamp, copies uint8) bool {
					if r := model[s.Slot]; s != stampOf(r) || copies != r.Copies {
						t.Fatalf("wrong stamp %v", s)
					}
					slots = append(slots, s.Slot)
					return true
				}))
				fetched, err := db.Records().Fetch(span.Roster, slots)
				if check(t, err); !slices.EqualFunc(got, want, same) || !slices.EqualFunc(fetched, want, same) {
					t.Fatalf("Each gave %d records and Fetch %d, want %d", len(got), len(fetched), len(want))
				}
				at, err := db.Records().At(span.To)
				want = slices.DeleteFunc(want, func(r protocol.Record) bool { return r.Slot().Key != span.To })
				if check(t, err); !span.Roster && !slices.EqualFunc(at, want, same) {
					t.Fatalf("At gave %d records, want %d", len(at), len(want))
				}
			},
		})
	})
}

func TestIndexAgainstModel(t *testing.T) {
	set(t, &memtableLimit, 150)
	pool := somePieces(0, 70)
	// These two differ by CRC-32C's polynomial, so they share a fingerprint.
	pool[1].ID = pool[0].ID
	for i, b := range []byte{0xF1, 0x76, 0xEC, 0x05, 0x01} {
		pool[1].ID[i] ^= b
	}
	if fingerprintOf(pool[0].ID) != fingerprintOf(pool[1].ID) {
		t.Fatal("the test needs two pieces with one fingerprint")
	}
	anySerials := rapid.SliceOfN(rapid.Map(rapid.IntRange(0, 12), func(n int) Serial { return Serial(n) }), 0, 4)
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		db := newSubject(t, root)
		var chunks []OwnChunk
		var last Serial
		lists := map[Serial][]Piece{}
		add := func(t *rapid.T) {
			c, from := ownChunk(rapid.IntRange(0, 9).Draw(t, "chunk")), rapid.IntRange(0, 20).Draw(t, "from")
			pieces := pool[from:][:rapid.SampledFrom([]int{0, 1, 24, 25, 50}).Draw(t, "count")]
			i := slices.IndexFunc(chunks, func(old OwnChunk) bool { return old.ID == c.ID })
			if i < 0 {
				last++
				i, chunks = len(chunks), append(chunks, c)
				chunks[i].Serial = last
			}
			if chunks[i].Pieces == 0 {
				chunks[i].Pieces, lists[chunks[i].Serial] = uint32(len(pieces)), pieces
			}
			if len(pieces) == 0 {
				check(t, db.Index().AddAll([]OwnChunk{c, c}))
			} else if serial, err := db.Index().Add(c, pieces); err != nil || serial != chunks[i].Serial {
				t.Fatalf("Add gave %d, %v; want %d", serial, err, chunks[i].Serial)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": add, "add too": add, "add more": add,
			"update": func(t *rapid.T) {
				serials := anySerials.Draw(t, "serials")
				check(t, db.Index().Update(serials, func(_ int, c *OwnChunk) { c.Stage, c.Perceived, c.Length = Doomed, c.Perceived+1, 0 }))
				for _, s := range serials {
					if i := slices.IndexFunc(chunks, func(c OwnChunk) bool { return c.Serial == s }); i >= 0 {
						chunks[i].Stage = Doomed
						chunks[i].Perceived++
					}
				}
			},
			"remove": func(t *rapid.T) {
				serials := anySerials.Draw(t, "serials")
				check(t, db.Index().Remove(serials...))
				chunks = slices.DeleteFunc(chunks, func(c OwnChunk) bool { return slices.Contains(serials, c.Serial) })
			},
			"restart": db.restart,
			"": func(t *rapid.T) {
				if got := db.Index().All(); !slices.Equal(got, chunks) {
					t.Fatalf("All gave %v, want %v", got, chunks)
				}
				want := map[[32]byte][]Place{}
				for _, c := range chunks {
					pieces, err := db.Index().Pieces(c.Serial)
					if got, _ := db.Index().ByID(c.ID); err != nil || got != c || !slices.Equal(pieces, lists[c.Serial]) {
						t.Fatalf("chunk %d is %v with %d pieces, %v", c.Serial, got, len(pieces), err)
					}
					for i, p := range pieces {
						want[p.ID] = append(want[p.ID], Place{c.Serial, uint32(i), p.Offset, p.Length})
					}
				}
				for _, p := range pool {
					if got, err := db.Index().Places(p.ID, nil); err != nil || !slices.Equal(got, want[p.ID]) {
						t.Fatalf("Places gave %v, %v; want %v", got, err, want[p.ID])
					}
				}
			},
		})
	})
}
