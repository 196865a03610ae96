package node_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/state"
)

var (
	histories = flag.Int("histories", 2, "how many random histories to run")
	steps     = flag.Int("steps", 60, "the length of each random history")
)

// TestRandomHistories takes the steps of the catalogue's exhaustive search in long random orders, with whole daemons.
func TestRandomHistories(t *testing.T) {
	t.Parallel()
	for seed := range uint64(*histories) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			memring.Run(t, 5, func(t *testing.T, r *memring.Ring) {
				h := &history{
					t: t, r: r, random: rand.New(rand.NewPCG(seed, 14)), holders: r.Running(), writers: []string{"owner"},
					acknowledged: map[client.SnapshotID]made{}, deleted: map[client.SnapshotID]bool{},
				}
				slices.Sort(h.holders)
				r.Start("owner", memring.ClientOnly)
				h.kit = r.Kit("owner")
				for range scaled(*steps) {
					h.step()
				}
				h.check()
			})
		})
	}
}

// made is what a backup read: the seed of each file's content, and its place among all backups.
type made struct {
	path   string
	files  [3]uint64
	number int
}

const randomFileSize = 20_000

type history struct {
	t      *testing.T
	r      *memring.Ring
	random *rand.Rand
	kit    string
	// writers are the member's running peers. An image is of the first of them.
	holders, writers []string
	image            *memring.Image
	names, backups   int

	acknowledged map[client.SnapshotID]made
	deleted      map[client.SnapshotID]bool
}

func (h *history) pick(names []string) string { return names[h.random.IntN(len(names))] }

func (h *history) newName(kind string) string {
	h.names++
	return fmt.Sprint(kind, h.names)
}

func (h *history) step() {
	switch n := h.random.IntN(100); {
	case n < 35:
		h.backUp(h.pick(h.writers))()
	case n < 55:
		h.delete(h.pick(h.writers))()
	case n < 65:
		jobs := []func(){h.backUp(h.pick(h.writers)), h.delete(h.pick(h.writers))}
		jobs[0]()
		jobs[1]()
	case n < 77:
		h.leaveUp(h.someHolders())
	case n < 84:
		h.changeWriters(h.someHolders())
	case n < 94:
		h.hideABackup()
	default:
		h.changeHolders()
	}
}

// backUp starts a backup, and gives the function that waits for it.
func (h *history) backUp(writer string) (wait func()) {
	h.backups++
	m := made{path: h.pick([]string{"a", "b"}), number: h.backups}
	for i := range m.files {
		m.files[i] = h.random.Uint64N(8)
		h.r.Write(fmt.Sprint(m.path, "/", i), rig.Random(m.files[i], randomFileSize))
	}
	done := make(chan memring.Result[client.BackupResult])
	go func() { done <- h.r.Backup(writer, m.path, "2") }()
	return func() {
		result := <-done
		h.t.Log(writer, "backs up", m, result.Value.Snapshot, result.Value.Missing, result.Err)
		if result.Err == nil && len(result.Value.Missing) == 0 {
			h.acknowledged[result.Value.Snapshot] = m
		}
	}
}

// delete starts a deletion after a short while, and gives the function that waits for it.
func (h *history) delete(writer string) (wait func()) {
	return h.thin(writer, h.pick([]string{"a", "b"}), h.random.IntN(4))
}

// thin is delete, of all but the last snapshots of a path.
func (h *history) thin(writer, path string, last int) (wait func()) {
	req := client.DeleteRequest{Selection: client.Selection{Path: h.r.Path(path)}}
	if last > 0 {
		req.Keep = &client.Retention{Last: last}
	}
	delay, done := time.Duration(h.random.IntN(40))*time.Millisecond, make(chan memring.Result[client.DeleteResult])
	go func() {
		time.Sleep(delay)
		done <- h.r.DeleteWith(writer, req)
	}()
	return func() {
		result := <-done
		h.t.Log(writer, "deletes", len(result.Value.Deleted), "of", filepath.Base(string(req.Path)), result.Value.Missing, result.Err)
		for _, s := range result.Value.Deleted {
			h.deleted[s.ID] = true
		}
	}
}

func (h *history) shuffledHolders() []string {
	order := slices.Clone(h.holders)
	h.random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	return order
}

// someHolders picks between two and all holders.
func (h *history) someHolders() []string {
	return h.shuffledHolders()[:2+h.random.IntN(len(h.holders)-1)]
}

// hideABackup backs up among two holders, and then has a writer that may not know of it delete all that it knows among
// the others. Single steps seldom come in that order.
func (h *history) hideABackup() {
	order := h.shuffledHolders()
	h.leaveUp(order[:2])
	h.backUp(h.writers[0])()
	h.changeWriters(order[2:])
	for _, path := range []string{"a", "b"} {
		h.thin(h.writers[len(h.writers)-1], path, 0)()
	}
	h.leaveUp(order)
	time.Sleep(20 * time.Second)
	h.verify(h.writers[0])
}

// leaveUp first stops the holders that are to be off, so that they pass nothing on.
func (h *history) leaveUp(up []string) {
	h.t.Log("up are", up)
	running := func(name string) bool { return h.r.Peer(name).Name != "" }
	h.r.Kill(slices.DeleteFunc(slices.Clone(h.holders), func(name string) bool { return slices.Contains(up, name) || !running(name) })...)
	h.r.Resume(slices.DeleteFunc(slices.Clone(up), running)...)
}

// changeWriters also switches the holders while no writer runs.
func (h *history) changeWriters(up []string) {
	r, first := h.r, h.writers[0]
	r.Kill(h.writers...)
	h.writers = h.writers[:1]
	switch n := h.random.IntN(5); {
	case n == 0:
		h.writers, h.image = []string{h.newName("recovered")}, nil
		r.Start(h.writers[0], memring.Recover(h.kit), memring.ClientOnly)
	case n == 1:
		lose(h.t, r, first, "state.db")
	case n == 2 && h.image != nil:
		r.RollBack(first, *h.image)
	case n == 3 && h.image != nil:
		h.writers = append(h.writers, h.newName("clone"))
		r.Clone(h.writers[1], *h.image)
	default:
		h.image = new(r.Image(first))
	}
	h.leaveUp(up)
	r.Resume(slices.DeleteFunc(slices.Clone(h.writers), func(name string) bool { return r.Peer(name).Name != "" })...)
	h.t.Log("the writers are", h.writers)
}

// changeHolders lets the ring heal first, so that the loss of one holder is within the degree.
func (h *history) changeHolders() {
	r := h.r
	h.leaveUp(h.holders)
	time.Sleep(time.Minute)
	name, n := h.pick(h.holders), h.random.IntN(4)
	switch {
	case n == 0:
		r.Kill(name)
		lose(h.t, r, name, "state.db")
		r.Resume(name)
	case n == 1 || len(h.holders) <= 4:
		name = h.newName("holder")
		h.holders = append(h.holders, name)
		r.Resume(name)
	case n == 2:
		r.Leave(name).Done()
		r.Gone(name)
	default:
		r.Kill(name)
		r.Revoke(h.writers[0], name).Done()
	}
	if r.Peer(name).Name == "" {
		h.holders = slices.DeleteFunc(h.holders, func(other string) bool { return other == name })
		time.Sleep(time.Minute)
	}
	h.t.Log("the holders are", h.holders, "after a change to", name)
}

// check brings all holders back, and asks a newly recovered peer what is left.
func (h *history) check() {
	t, r := h.t, h.r
	h.leaveUp(h.holders)
	time.Sleep(time.Minute)
	r.Kill(h.writers...)
	r.Start("judge", memring.Recover(h.kit), memring.ClientOnly)
	newest := h.verify("judge")
	chunks := r.Parts("judge").DB.Index().All()
	// The first of these may be refused its space by a snapshot that was never acknowledged.
	for path := range newest {
		r.Delete("judge", string(path))
	}
	r.Backup("judge", r.Write("last", []byte("last")), "2").Done()
	r.Delete("judge", "last").Done()
	if t.Logf("%d of %d backups were acknowledged", len(h.acknowledged), h.backups); len(h.acknowledged) == 0 {
		t.Error("the history has shown nothing")
	}
	r.Await("every listed chunk is gone", func() error {
		held := r.Held()
		if i := slices.IndexFunc(chunks, func(c state.OwnChunk) bool { return held[client.ID(c.ID)] != nil }); i >= 0 {
			return fmt.Errorf("chunk %s is held", chunks[i].ID.Short())
		}
		return nil
	})
}

// verify checks the promises while all holders are up, and gives the newest snapshot of each path.
func (h *history) verify(reader string) map[client.Path]client.Snapshot {
	t, r := h.t, h.r
	newest := map[client.Path]client.Snapshot{}
	for _, s := range r.Snapshots(reader).Done().Snapshots {
		if newest[s.Path] = s; h.deleted[s.ID] {
			t.Errorf("snapshot %s has come back", s.ID)
		}
	}
	for id, m := range h.acknowledged {
		if h.deleted[id] {
			continue
		}
		for i, seed := range m.files {
			r.Restores(reader, fmt.Sprint(m.path, "/", i), rig.Random(seed, randomFileSize), id)
		}
		if last, known := h.acknowledged[newest[r.Path(m.path)].ID]; known && last.number < m.number {
			t.Errorf("backup %d counts as newer than backup %d", last.number, m.number)
		}
	}
	return newest
}
