package retention

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

// run is one backup, made at the hour of its place in the history.
type run struct {
	mounted string
	omitted []filetree.Omission
	// legacy makes it a snapshot of the first release, and has says that its tree has whatever is searched for.
	legacy, has bool
}

func TestWhichSnapshotsStayAfterRuns(t *testing.T) {
	hour := func(n int) time.Time {
		return time.Unix(0, madeAt(time.Duration(n) * time.Hour)[0].Started).Add(time.Minute)
	}
	empty := func(since int, inParent bool) run {
		return run{omitted: []filetree.Omission{{Path: "d", Contents: true, EmptySince: hour(since), InParent: inParent}}}
	}
	excluded := func(inParent bool) run { return run{omitted: []filetree.Omission{{Path: "d", InParent: inParent}}} }
	for name, c := range map[string]struct {
		runs []run
		want string
	}{
		"a directory that was emptied":               {[]run{{}, empty(0, true), empty(0, false)}, "..k"},
		"one that is empty without a change":         {[]run{{}, empty(-1, true), empty(-1, false)}, "k.k"},
		"the same, and it is then touched":           {[]run{{}, empty(-1, true), empty(1, false), empty(1, false)}, "k..k"},
		"one that was emptied while it was excluded": {[]run{{}, excluded(true), empty(0, false)}, "..k"},
		"a disk that went while it was excluded":     {[]run{{}, excluded(true), empty(-1, false)}, "k.k"},
		"data that has moved off its disk":           {[]run{{mounted: "/usb"}, {}, excluded(true), {}, excluded(true), {}}, "k....k"},
		"an exclusion from before the upgrade":       {[]run{{legacy: true, has: true}, {legacy: true, has: true}, {legacy: true}, excluded(false), excluded(false)}, ".k..k"},
	} {
		var all []graph.Snapshot
		for i, r := range c.runs {
			s := madeAt(time.Duration(i) * time.Hour)[0]
			if s.ID[0], s.Order = byte(i+1), s.Started; !r.legacy {
				recorder := NewRecorder(s, slices.Clone(all), func(_ context.Context, in graph.Snapshot, _ filetree.Omission) bool { return c.runs[in.ID[0]-1].has })
				if r.mounted != "" {
					recorder.Mounted(r.mounted)
				}
				for _, o := range r.omitted {
					recorder.Omitted(t.Context(), o)
				}
				s.Missed, s.Mounts = recorder.Finish()
				s.Margin = 1
			}
			all = append(all, s)
		}
		if got := kept(all, client.Retention{Last: 1}); got != c.want {
			t.Errorf("%s: it keeps %s, want %s", name, got, c.want)
		}
	}
}

func TestLongListsAreShortenedAndStillCoverEveryPath(t *testing.T) {
	parent := graph.Snapshot{ID: graph.SnapshotID{1}}
	recorder := NewRecorder(graph.Snapshot{ID: graph.SnapshotID{2}}, []graph.Snapshot{parent}, nil)
	for i := range 20_000 {
		recorder.Omitted(t.Context(), filetree.Omission{Path: fmt.Sprintf("src/%d/%d.o", i/1000, i), InParent: true})
	}
	missed, _ := recorder.Finish()
	if len(missed) != 1 || missed[0].Last != parent.ID || len(missed[0].Paths) != 20 || !overlap(missed[0].Paths, [][]byte{[]byte("src/19/19999.o")}) {
		t.Errorf("it notes %+v", missed)
	}
}

func TestMoreNotesThanFitStillKeepEveryLastCopy(t *testing.T) {
	var all []graph.Snapshot
	var notes []graph.Missed
	for i := range graph.MaxMissed + 1 {
		all = append(all, graph.Snapshot{ID: graph.SnapshotID{byte(i), byte(i >> 8), 1}, Order: int64(i), Bytes: 1, Missed: notes})
		notes = append(notes, graph.Missed{Last: all[i].ID, Order: int64(i), Paths: [][]byte{fmt.Append(nil, "dir/", i)}})
	}
	s := graph.Snapshot{Order: int64(len(all)), Bytes: 1, ID: graph.SnapshotID{7: 1}}
	recorder := NewRecorder(s, all, nil)
	recorder.Omitted(t.Context(), filetree.Omission{Path: "dir", InParent: true})
	s.Missed, _ = recorder.Finish()
	if got := kept(append(all, s), client.Retention{Last: 1}); strings.Contains(got, ".") || len(s.Missed) != graph.MaxMissed {
		t.Errorf("with %d notes it keeps %s", len(s.Missed), got)
	}
}
