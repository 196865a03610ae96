package node_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

// noListen starts a peer as the command in its kit does.
func noListen(c *node.Config) { c.Overrides.Listen = nil }

func lends(capacity client.Size) memring.Option {
	return func(c *node.Config) { c.Overrides.Capacity = &capacity }
}

func checkRole(t *testing.T, s client.Status, clientOnly bool, zone string) {
	t.Helper()
	if s.ClientOnly != clientOnly || s.Zone != zone || clientOnly != (s.Address == "") {
		t.Fatalf("%s is client-only: %v, in zone %q, at %q", s.Name, s.ClientOnly, s.Zone, s.Address)
	}
}

func TestRecoveredLaptopIsClientOnly(t *testing.T) {
	t.Parallel()
	memring.Run(t, 2, func(t *testing.T, r *memring.Ring) {
		r.Start("laptop", memring.ClientOnly, memring.Zone("House"), memring.Join(ticketFrom(r, "peer1")))
		data := rig.Random(1, 100_000)
		r.Backup("laptop", r.Write("file", data), "2").Done()
		kit := r.Kit("laptop")
		r.Kill("laptop")
		checkRole(t, r.Start("second", noListen, memring.Recover(kit)), true, "house")
		r.Restores("second", "file", data)
		r.Stop("second")
		checkRole(t, r.Start("second", noListen), true, "house")
		r.Kill("second")

		holder := func(c *node.Config) { c.Overrides.ClientOnly = new(false) }
		checkRole(t, r.Start("third", holder, memring.Zone(""), memring.Recover(kit)), false, "")
		r.Stop("third")
		checkRole(t, r.Start("third", memring.ClientOnly), true, "")
		awaitMemberStatus(r, "peer1", "third", "client")
		r.Restores("third", "file", data)
	})
}

func TestRecoveredHolderLendsWhatItLent(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		r.Start("nas", memring.Zone("office"), lends(80e9))
		kit := r.Kit("nas")
		before := r.Parts("peer1").DB.Records().Generation()
		r.Reclaim("nas", 50e9).Done()
		r.Await("peer1 has the new listing", func() error {
			if r.Parts("peer1").DB.Records().Generation() == before {
				return fmt.Errorf("its records are still at generation %d", before)
			}
			return nil
		})
		r.Kill("nas")
		checkCapacity := func(name string, want int64) {
			t.Helper()
			if got := r.State(name).Capacity; got == nil || *got != want {
				t.Errorf("%s lends %v, and not %d", name, got, want)
			}
		}
		status := r.Start("second", memring.Recover(kit))
		if checkRole(t, status, false, "office"); !strings.Contains(status.Recovery, "lends 50GB") {
			t.Errorf("it says %q", status.Recovery)
		}
		checkCapacity("second", 50e9)
		r.Stop("second")
		checkRole(t, r.Start("second", memring.Recover(kit)), false, "office")
		checkCapacity("second", 50e9)
		r.Kill("second")
		checkRole(t, r.Start("third", memring.Recover(kit), memring.Zone("attic"), lends(1e9)), false, "attic")
		checkCapacity("third", 1e9)
	})
}

func TestClientKeepsItsRoleThoughItsFirstStartFails(t *testing.T) {
	t.Parallel()
	memring.Run(t, 1, func(t *testing.T, r *memring.Ring) {
		cutOff := func(c *node.Config) { c.Wired = func(*node.Parts) { r.Cut("peer1") } }
		r.TryStart("laptop", memring.ClientOnly, memring.Zone("house"), memring.Join(ticketFrom(r, "peer1")), cutOff).Fails("keeps its membership")
		r.Cut()
		checkRole(t, r.Start("laptop", noListen), true, "house")
	})
}
