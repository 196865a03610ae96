package records

import (
	"slices"

	"github.com/ringvault/ringvault/chord"
)

const (
	// maxCopies is the widest degree plus one, since one replica may be the owner's own peer.
	maxCopies = 33
	// Replicas counts a responsible peer and a full list of successors.
	Replicas = 8
	// ZoneReach is how far along the ring a replica is sought for each zone.
	ZoneReach = 128
)

// replicaPeer is a peer that stores those records of this peer's arc whose Copies is at least minCopies.
type replicaPeer struct {
	peer      chord.Peer
	minCopies uint8
}

// replicas lists the peers that store this arc's records: this peer and its successors. If copies is above 0, it adds
// peers from the roster until there are that many, and one in each zone that has none.
func (rp *Replica) replicas(copies uint8) []replicaPeer {
	self := rp.cfg.Self
	replicas := []replicaPeer{{peer: self.Peer}}
	for _, p := range rp.cfg.Table.Successors() {
		if !rp.cfg.Endpoint.Suspect(p) {
			replicas = append(replicas, replicaPeer{peer: p})
		}
	}
	if copies == 0 {
		return replicas
	}
	zones := map[string]bool{self.Zone: true}
	near := len(replicas)
	for _, m := range rp.cfg.Roster.From(self.Peer.ID, ZoneReach) {
		switch {
		case slices.ContainsFunc(replicas, func(r replicaPeer) bool { return r.peer.ID == m.Peer.ID }):
		case zones[m.Zone] && len(replicas) >= int(min(copies, maxCopies)):
			continue
		// A member that lies before the last successor, but is not on the successor list, is down.
		case near == 1, m.Peer.ID.Within(self.Peer.ID, replicas[near-1].peer.ID), rp.cfg.Endpoint.Suspect(m.Peer):
			continue
		case !zones[m.Zone]:
			replicas = append(replicas, replicaPeer{m.Peer, 1})
		default:
			replicas = append(replicas, replicaPeer{m.Peer, uint8(len(replicas) + 1)})
		}
		zones[m.Zone] = true
	}
	return replicas
}
