package status

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// backup has one chunk for each perceived degree.
func backup(data, parity int, perceived ...int) []client.File {
	f := client.File{Degree: client.Degree{Data: data, Parity: parity}, Spare: parity}
	for i, p := range perceived {
		f.Chunks = append(f.Chunks, client.OwnChunk{ID: client.ID{byte(i), byte(i >> 8), byte(i >> 16)}, Degree: f.Degree, Perceived: p})
		f.Spare = min(f.Spare, p-data)
	}
	return []client.File{f}
}

func TestVerdict(t *testing.T) {
	failed := []client.Schedule{{Last: &client.ScheduleRun{Error: "no such file"}}}
	for name, c := range map[string]struct {
		state client.State
		want  Level
	}{
		"whole":                       {client.State{Files: backup(1, 2, 3, 4)}, Safe},
		"a schedule yet to run":       {client.State{Files: backup(1, 2, 3), Schedules: []client.Schedule{{}}}, Safe},
		"one copy short":              {client.State{Files: backup(1, 2, 3, 2)}, Degraded},
		"a failed schedule":           {client.State{Files: backup(1, 2, 3), Schedules: failed}, Degraded},
		"no shard to spare":           {client.State{Files: backup(4, 2, 6, 4)}, AtRisk},
		"a single copy":               {client.State{Files: backup(1, 0, 1)}, AtRisk},
		"lost, as last heard":         {client.State{Files: backup(4, 2, 3), Stale: true}, AtRisk},
		"only a failed schedule":      {client.State{Schedules: failed}, AtRisk},
		"whole, as last heard":        {client.State{Files: backup(1, 2, 3), Stale: true}, Unknown},
		"chunks not known":            {client.State{Files: backup(1, 2)}, Unknown},
		"catalogue not yet read back": {client.State{Stale: true}, Unknown},
		"no backups":                  {client.State{}, Empty},
	} {
		if got := verdictOf(summarize(c.state), c.state.Schedules); got.Level != c.want {
			t.Errorf("%s: got %+v, want %s", name, got, c.want)
		}
	}
}

func TestASharedChunkCountsOnce(t *testing.T) {
	got := summarize(client.State{Files: append(backup(1, 2, 3, 2), backup(1, 2, 3, 2, 0)...)})
	if got.Chunks != (Chunks{1, 1, 1}) || got.Spare != -1 {
		t.Errorf("got %+v", got)
	}
}

type source struct {
	files               []client.File
	counts              atomic.Int64
	hangs, fails, isOff atomic.Bool
}

func (s *source) Count(ctx context.Context) (client.State, error) {
	s.counts.Add(1)
	if s.hangs.Load() {
		<-ctx.Done()
	}
	if s.fails.Load() {
		return client.State{}, errors.New("the disk is broken")
	}
	return client.State{Files: s.files, Stale: ctx.Err() != nil}, nil
}

func (s *source) Members(context.Context) (client.MembersResult, error) {
	m := client.Member{Name: "peer2", Status: "up"}
	if s.isOff.Load() {
		m.Status = "down"
	}
	return client.MembersResult{Members: []client.Member{m}}, nil
}

func (*source) Local() Local { return Local{} }

// watching runs test on a fake clock.
func watching(t *testing.T, chunks int, test func(*testing.T, *source, *Watch)) {
	synctest.Test(t, func(t *testing.T) {
		perceived := make([]int, chunks)
		for i := range perceived {
			perceived[i] = 3
		}
		s := &source{files: backup(1, 2, perceived...)}
		w := New(s, new(events.Journal))
		var running sync.WaitGroup
		t.Cleanup(running.Wait)
		running.Go(func() { w.Run(t.Context()) })
		test(t, s, w)
	})
}

func TestTheRingIsAskedOnlyAsOftenAsNeeded(t *testing.T) {
	watching(t, 250_000, func(t *testing.T, s *source, w *Watch) {
		expect := func(when string, looks int, want int64) {
			for range looks {
				w.Look(t.Context(), time.Second)
				time.Sleep(time.Second)
			}
			if got := s.counts.Swap(0); got != want {
				t.Errorf("%s: %d counts, want %d", when, got, want)
			}
		}
		time.Sleep(time.Hour)
		expect("while nobody looks", 0, 0)
		expect("in a calm minute", 60, 2)
		w.journal.Begin(events.Backup, "/a", nil).End(t.Context(), client.Outcome{}, nil)
		expect("after a backup", 5, 1)
		s.isOff.Store(true)
		expect("after a peer's death", 28, 4)
		if event := w.journal.Events()[0]; event.Text != "peer2 went from up to down" {
			t.Errorf("the last event is %+v", event)
		}
	})
}

func TestAnOldOrFailedCountIsNeverSafe(t *testing.T) {
	watching(t, 1, func(t *testing.T, s *source, w *Watch) {
		if got := w.Look(t.Context(), time.Second).Verdict; got.Level != Safe {
			t.Fatalf("at first: %+v", got)
		}
		time.Sleep(time.Hour)
		s.hangs.Store(true)
		for i := range 100 {
			if got := w.Look(t.Context(), time.Second).Verdict; got.Level != Unknown {
				t.Fatalf("look %d at a ring that hangs: %+v", i, got)
			}
		}
		s.fails.Store(true)
		time.Sleep(time.Hour)
		if got := w.Look(t.Context(), time.Hour); got.Verdict.Level != Unknown || !strings.Contains(got.Backups.Warnings[0], "disk") {
			t.Fatalf("after a failure: %+v", got)
		}
	})
}

func TestACountFromBeforeADeathIsNotSafe(t *testing.T) {
	watching(t, 50_000, func(t *testing.T, s *source, w *Watch) {
		before := w.Look(t.Context(), time.Second).Verdict.Level
		s.isOff.Store(true)
		time.Sleep(2 * time.Second)
		during := w.Look(t.Context(), time.Second).Verdict.Level
		time.Sleep(2 * detectionTime)
		if after := w.Look(t.Context(), time.Second).Verdict.Level; before != Safe || during != Unknown || after != Safe {
			t.Errorf("the death of a peer that held nothing gives %s, %s, %s", before, during, after)
		}
	})
}
