package roster

import "github.com/ringvault/ringvault/chord"

// Departing lists the members that an admin has started to revoke. They may be shut out at any moment, so no chunk
// should rely on their bodies.
func (r *Roster) Departing() (departing []Member) {
	for _, id := range r.View(chord.ID{}).Targets() {
		if m, listed := r.Member(id); listed {
			departing = append(departing, m)
		}
	}
	return departing
}

// DepartingPeers gives the peers of the Departing members.
func (r *Roster) DepartingPeers() (peers []chord.ID) {
	for _, m := range r.Departing() {
		peers = append(peers, m.Peer.ID)
	}
	return peers
}
