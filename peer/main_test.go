package peer_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for peers to notice things, so more of them than cores can run at once.
	parallel := "5"
	if procring.Race() {
		parallel = "3" // there they mostly compute
	}
	if err := flag.Set("test.parallel", parallel); err != nil {
		panic(err)
	}
	procring.Main(m)
}

// holdersOf names the running peers but peer1, in ring order from it on.
func holdersOf(r *procring.Ring) []string {
	names := r.Running()
	i := slices.Index(names, "peer1")
	return slices.Concat(names[i+1:], names[:i])
}

func awaitHealth(r *procring.Ring, owner string, want client.Health) {
	r.Await(fmt.Sprintf("%s calls its backups %s", owner, want), func() error {
		if s := r.State(owner); s.Health != want || s.Stale {
			return fmt.Errorf("they are %s, stale %v", s.Health, s.Stale)
		}
		return nil
	})
}

func awaitEmpty(r *procring.Ring) {
	r.Await("no peer holds a chunk", func() error {
		if held := r.Held(); len(held) > 0 {
			return fmt.Errorf("%d are held", len(held))
		}
		return nil
	})
}

func backUp(r *procring.Ring, owner string, args ...string) client.BackupResult {
	return procring.JSON[client.BackupResult](r, 0, append([]string{owner, "BACKUP"}, args...)...)
}
