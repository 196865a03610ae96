package node_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

// eventsOf gives the events of one type in a peer's journal, newest first.
func eventsOf[E events.Event](r *memring.Ring, name string) (found []E) {
	for _, entry := range r.Parts(name).Journal.Events() {
		if e, ok := entry.Event.(E); ok {
			found = append(found, e)
		}
	}
	return found
}

func TestBackupIsInTheJournalWithThePageOff(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		if page := r.Peer("peer1").Web; page != "" {
			t.Fatal("the page is on at", page)
		}
		path := r.Write("f", []byte("x"))
		r.Backup("peer1", path, "1").Done()
		want := []events.JobEnded{{Ending: events.Ending{Kind: events.Backup, Result: events.Done}, Subject: path}}
		if got := eventsOf[events.JobEnded](r, "peer1"); !slices.Equal(got, want) {
			t.Errorf("the journal has %+v, want %+v", got, want)
		}
	})
}

func TestDeadHolderIsInTheJournalOfTheResponsiblePeer(t *testing.T) {
	t.Parallel()
	memring.Run(t, 3, func(t *testing.T, r *memring.Ring) {
		_, _, responsible, holder := chunkOnAllThree(r)
		if lost := eventsOf[events.HolderLost](r, responsible); len(lost) > 0 {
			t.Fatalf("with all peers running, the journal has %+v", lost)
		}
		r.Kill(holder)
		r.Await("the journal has the loss", func() error {
			if lost := eventsOf[events.HolderLost](r, responsible); len(lost) != 1 || lost[0].Name != holder || lost[0].Cause == "" {
				return fmt.Errorf("it has %+v", lost)
			}
			return nil
		})
	})
}
