package status

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/protocol"
)

// source is the healthy ring of the rules' cases, in which peer2 can be switched off. It is also its watch's shelf.
type source struct {
	chunks                              int
	counts, probes, writes              atomic.Int64
	hangs, fails, isOff, silent, hasKit atomic.Bool
	stored                              atomic.Pointer[[]byte]
}

func (s *source) Recount(ctx context.Context) bool {
	if s.counts.Add(1); s.hangs.Load() {
		<-ctx.Done()
	}
	return ctx.Err() == nil
}

func (s *source) Describe(time.Time, bool) (Backups, error) {
	if s.fails.Load() {
		return Backups{}, errors.New("the disk is broken")
	}
	return Backups{Paths: healthy().Paths, Chunks: Chunks{Healthy: s.chunks}}, nil
}

func (*source) Roster() (members []client.Member) {
	for _, m := range healthy().Members {
		m.Status = "down"
		members = append(members, m.Member)
	}
	return members
}

func (s *source) Probe(_ context.Context, m client.Member) (protocol.Space, error) {
	if s.probes.Add(1); m.Name != "peer2" || !s.isOff.Load() {
		return protocol.Space{Room: 1e9}, nil
	}
	if s.silent.Load() {
		time.Sleep(3 * time.Second)
	}
	return protocol.Space{}, protocol.ErrUnreachable
}

func (*source) Suspect(client.Member) bool                 { return false }
func (*source) Successors() ([]client.ID, <-chan struct{}) { return nil, nil }

func (s *source) Local() Local {
	l := healthy().Local
	l.Schedules, l.KitPrinted = nil, s.hasKit.Load()
	return l
}

func (s *source) Get([]byte) ([]byte, error) { return *s.stored.Load(), nil }

func (s *source) Put(_, value []byte) error {
	s.writes.Add(1)
	s.stored.Store(&value)
	return nil
}

// start runs a new watch until stop is called or the test ends.
func (s *source) start(t *testing.T) (w *Watch, stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	w = New(s, new(events.Journal), s, slog.New(slog.DiscardHandler))
	var running sync.WaitGroup
	running.Go(func() { w.Run(ctx) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return w, stop
}

// watching runs test on a fake clock.
func watching(t *testing.T, chunks int, test func(*testing.T, *source)) {
	synctest.Test(t, func(t *testing.T) {
		s := &source{chunks: chunks}
		s.hasKit.Store(true)
		s.stored.Store(new([]byte))
		test(t, s)
	})
}

func look(t *testing.T, w *Watch) Overview {
	t.Helper()
	o, err := w.Look(t.Context(), time.Second)
	if err != nil {
		t.Fatal(err)
	}
	return o
}

func TestTheRingIsAskedOnlyAsOftenAsNeeded(t *testing.T) {
	watching(t, 250_000, func(t *testing.T, s *source) {
		w, _ := s.start(t)
		expect := func(when string, looks int, want int64) {
			for range looks {
				look(t, w)
				time.Sleep(time.Second)
			}
			if got := s.counts.Swap(0); got != want {
				t.Errorf("%s: %d counts, want %d", when, got, want)
			}
		}
		expect("in a calm minute", 60, 2)
		w.journal.Begin(events.Backup, "/a", nil).End(t.Context(), client.Outcome{}, nil)
		expect("after a backup", 5, 1)
		s.isOff.Store(true)
		expect("after a peer's death", 28, 4)
		if event := w.journal.Events()[0]; event.Text != "peer2 went from up to down" {
			t.Errorf("the last event is %+v", event)
		}
		probes, writes := s.probes.Load(), s.writes.Load()
		time.Sleep(day)
		expect("while nobody looks", 0, 0)
		if s.probes.Load() != probes || s.writes.Load() != writes {
			t.Error("a peer with a problem asks or writes while nobody looks")
		}
	})
}

func TestAnOldOrFailedCountIsNeverSafe(t *testing.T) {
	watching(t, 1, func(t *testing.T, s *source) {
		w, _ := s.start(t)
		if got := look(t, w).Verdict; got.Level != client.LevelSafe {
			t.Fatalf("at first: %+v", got)
		}
		time.Sleep(time.Hour)
		s.hangs.Store(true)
		for i := range 100 {
			if o := look(t, w); o.Verdict.Level != client.LevelUnknown || o.Health != client.Unknown || o.Counts.Healthy > 0 {
				t.Fatalf("look %d at a ring that hangs: %+v", i, o.Assessment)
			}
		}
		s.fails.Store(true)
		time.Sleep(time.Hour)
		if o, err := w.Look(t.Context(), time.Hour); err == nil {
			t.Fatalf("after a failure: %+v", o.Verdict)
		}
	})
}

func TestACountFromBeforeADeathIsNotBelieved(t *testing.T) {
	watching(t, 50_000, func(t *testing.T, s *source) {
		w, _ := s.start(t)
		look(t, w)
		s.isOff.Store(true)
		s.silent.Store(true)
		time.Sleep(time.Minute)
		// At first peer2 has yet to answer, and then the responsible peers may still count its copies.
		for range 3 {
			if o := look(t, w); o.Health != client.Unknown {
				t.Errorf("just after the death of a peer: %+v", o.Assessment)
			}
			time.Sleep(time.Second)
		}
		time.Sleep(detectionTime)
		if o := look(t, w); o.Health != client.Healthy || o.Verdict.Level != client.LevelAttention {
			t.Errorf("after the death of a peer that held nothing: %+v", o.Assessment)
		}
	})
}

func TestAProblemKeepsItsBeginningUntilItEnds(t *testing.T) {
	watching(t, 1, func(t *testing.T, s *source) {
		began := func(w *Watch) map[client.Kind]time.Time {
			time.Sleep(10 * time.Second)
			since := map[client.Kind]time.Time{}
			for _, p := range look(t, w).Problems {
				since[p.Kind] = p.Since
			}
			return since
		}
		s.isOff.Store(true)
		s.hasKit.Store(false)
		w, stop := s.start(t)
		first := began(w)
		stop()
		w, _ = s.start(t)
		restarted := began(w)
		s.isOff.Store(false)
		s.hasKit.Store(true)
		if ended := began(w); len(ended) > 0 {
			t.Fatalf("%v are left", ended)
		}
		s.isOff.Store(true)
		s.hasKit.Store(false)
		again := began(w)
		for _, kind := range []client.Kind{"no_kit", "holder_off"} {
			if first[kind].IsZero() || !restarted[kind].Equal(first[kind]) || !again[kind].After(first[kind]) {
				t.Errorf("%s began at %v, after a restart at %v, and the second time at %v", kind, first[kind], restarted[kind], again[kind])
			}
		}
	})
}
