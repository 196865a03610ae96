package retention

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// The tree of the model, in the order of a walk. The names that end in "disk" are mount points, and so is the root.
var (
	modelPaths = []string{"a", "d", "d/a", "d/disk", "d/disk/a", "d/disk/b", "d/e", "d/e/a", "disk", "disk/a", "disk/d", "disk/d/a", "disk/d/b"}
	modelFiles = slices.DeleteFunc(slices.Clone(modelPaths), func(path string) bool { return !isFile(path) })
	modelDisks = []string{"", "d/disk", "disk"}
)

func isFile(path string) bool { return strings.HasSuffix(path, "a") || strings.HasSuffix(path, "b") }

// model is a source that changes, and its snapshots.
type model struct {
	t      *testing.T
	random *rand.Rand
	log    []string
	// files has the version of each file at the source, whether or not a backup can see it.
	files             map[string]int
	hidden, unmounted map[string]bool
	clock             time.Duration

	graph *graph.Graph
	trees map[graph.SnapshotID]map[string]int
}

func pick[T any](m *model, from []T) T { return from[m.random.IntN(len(from))] }

func (m *model) say(format string, args ...any) { m.log = append(m.log, fmt.Sprintf(format, args...)) }

func (m *model) fail(format string, args ...any) {
	m.t.Helper()
	m.t.Fatalf("%s\n%s", strings.Join(m.log, "\n"), fmt.Sprintf(format, args...))
}

func (m *model) add(e graph.Entry) {
	e.ID = graph.EntryID{byte(m.graph.End()), byte(m.graph.End() >> 8), 1}
	m.graph.Add(m.graph.End()+1, e, true)
}

func (m *model) search(_ context.Context, in graph.Snapshot, o filetree.Omission) bool {
	return slices.ContainsFunc(modelFiles, func(file string) bool { return m.trees[in.ID][file] != 0 && within(o.Path, file) })
}

// backUp walks the source as filetree does, and gives the snapshot without entering it.
func (m *model) backUp() graph.Snapshot {
	m.clock += time.Duration(m.random.Int64N(int64(2 * day)))
	before := m.graph.Snapshots()
	s := m.graph.Begin([]byte("/src"), madeAt(m.clock)[0].Started)
	s.ID, s.Schedule, s.Margin = graph.SnapshotID{byte(len(m.trees) + 1)}, m.random.IntN(3), 1
	recorder, tree := NewRecorder(s, before, m.search), map[string]int{}
	var skipped []string
	if m.unmounted[""] {
		skipped = []string{""}
	} else {
		recorder.Mounted("/src")
	}
	for _, path := range modelPaths {
		switch o := (filetree.Omission{Path: path}); {
		case slices.ContainsFunc(skipped, func(dir string) bool { return within(dir, path) }), isFile(path) && m.files[path] == 0:
		case m.hidden[path]:
			o.InParent = len(before) > 0 && m.search(m.t.Context(), before[len(before)-1], o)
			recorder.Omitted(m.t.Context(), o)
			skipped = append(skipped, path)
		case m.unmounted[path]:
			skipped = append(skipped, path)
		case isFile(path):
			tree[path], s.Bytes = m.files[path], s.Bytes+1
		case slices.Contains(modelDisks, path):
			recorder.Mounted(path)
		}
	}
	s.Missed, s.Mounts = recorder.Finish()
	m.trees[s.ID] = tree
	m.say("snapshot %d has %v", s.ID[0], tree)
	return s
}

func (m *model) enter(snapshots ...graph.Snapshot) { m.add(graph.Entry{Snapshots: snapshots}) }

// saved lists the files whose present version is in some snapshot.
func (m *model) saved() []string {
	return slices.DeleteFunc(slices.Clone(modelFiles), func(file string) bool {
		return m.files[file] == 0 || !slices.ContainsFunc(m.graph.Snapshots(), func(s graph.Snapshot) bool { return m.trees[s.ID][file] == m.files[file] })
	})
}

// thin applies rules, and checks that they take neither a pin nor the last copy of a file that is as it was.
func (m *model) thin(rules ...Rules) {
	all, saved := m.graph.Snapshots(), m.saved()
	var gone []graph.SnapshotID
	for i, d := range Decide(Input{Snapshots: all, Rules: rules, Zone: time.UTC}) {
		if m.say("  %d: %s", all[i].ID[0], d.Reason()); !d.Stays() {
			gone = append(gone, all[i].ID)
		}
		if !d.Stays() && (all[i].Pinned || i == len(all)-1) {
			m.fail("a pinned snapshot or the newest goes")
		}
	}
	if m.add(graph.Entry{Forgotten: gone}); !slices.Equal(saved, m.saved()) {
		m.fail("of %q, only %q still have a copy", saved, m.saved())
	}
}

func (m *model) randomRules(schedule int) Rules {
	n := 1 + m.random.IntN(2)
	return Rules{pick(m, []*client.Retention{{Last: n}, {Hourly: n}, {Daily: n}, {Weekly: n}, {Monthly: n}, {Yearly: n}, {Within: time.Duration(n) * day}}), schedule}
}

// step makes one random change. With meddling, the user also pins and deletes snapshots, and backups overlap.
func (m *model) step(number int, meddling bool) {
	switch all, choice := m.graph.Snapshots(), m.random.IntN(20); {
	case choice < 4:
		file := pick(m, modelFiles)
		m.files[file] = pick(m, []int{0, number, number})
		m.say("%s has version %d", file, m.files[file])
	case choice < 6:
		path := pick(m, modelPaths)
		m.hidden[path] = !m.hidden[path]
		m.say("%s is unreadable or excluded: %v", path, m.hidden[path])
	case choice < 8:
		disk := pick(m, modelDisks)
		m.unmounted[disk] = !m.unmounted[disk]
		m.say("%q is unmounted: %v", disk, m.unmounted[disk])
	case choice < 9:
		m.clock += time.Duration(m.random.IntN(2001)-1000) * day
	case choice < 14:
		m.enter(m.backUp())
	case choice < 17:
		m.thin([]Rules{m.randomRules(1), m.randomRules(2)}[:1+m.random.IntN(2)]...)
	case !meddling || len(all) == 0:
	case choice < 18:
		id := pick(m, all).ID
		m.add(graph.Entry{Settings: m.graph.Set(graph.Setting{Kind: graph.Pin, Key: id[:], Value: pick(m, [][]byte{nil, {1}})})})
	case choice < 19:
		id := pick(m, all).ID
		m.say("the user deletes %d", id[0])
		m.add(graph.Entry{Forgotten: []graph.SnapshotID{id}})
	default:
		first, path := m.backUp(), pick(m, modelPaths)
		m.hidden[path] = !m.hidden[path]
		m.say("the next backup does not know of that one, and %s is hidden: %v", path, m.hidden[path])
		m.enter(first, m.backUp())
	}
}

// checkNoneIsNeedless checks that each snapshot that stays for a last copy has a file or disk that the newest lacks.
func (m *model) checkNoneIsNeedless() {
	all := m.graph.Snapshots()
	for _, last := range LastCopies(all) {
		tree, newest := m.trees[all[last.Index].ID], m.trees[all[len(all)-1].ID]
		hasDisk := slices.ContainsFunc(modelDisks, func(disk string) bool { return slices.Contains(last.Paths, client.Path(filepath.Join("/src", disk))) })
		if !hasDisk && !slices.ContainsFunc(modelFiles, func(file string) bool { return tree[file] != 0 && newest[file] == 0 }) {
			m.fail("snapshot %d stays for %s, but the newest has all its files", all[last.Index].ID[0], last.Names())
		}
	}
	if spared := len(LastCopies(all)); spared > len(modelFiles)+len(modelDisks) {
		m.fail("%d snapshots stay for their last copies", spared)
	}
}

func TestNoRuleTakesTheLastCopyOfWhatWasNotChanged(t *testing.T) {
	for seed := range uint64(2000) {
		m := &model{
			t: t, random: rand.New(rand.NewPCG(seed, 0)), log: []string{fmt.Sprint("seed ", seed)}, graph: graph.New(),
			files: map[string]int{}, hidden: map[string]bool{}, unmounted: map[string]bool{}, trees: map[graph.SnapshotID]map[string]int{},
		}
		for _, file := range modelFiles {
			m.files[file] = -1
		}
		meddling := seed%2 == 1
		for number := 1; number <= 60; number++ {
			if m.step(number, meddling); !meddling {
				m.checkNoneIsNeedless()
			}
		}
		// One backup that sees everything ends every safeguard.
		clear(m.hidden)
		clear(m.unmounted)
		m.files["a"] = -2
		m.enter(m.backUp())
		m.thin(Rules{Keep: &client.Retention{Last: 1}})
		if left := slices.DeleteFunc(slices.Clone(m.graph.Snapshots()), func(s graph.Snapshot) bool { return s.Pinned }); len(left) != 1 {
			m.fail("%d snapshots are left", len(left))
		}
	}
}
