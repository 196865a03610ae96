package home

import "github.com/ringvault/ringvault/client"

// Folder is what a peer's folder says of its member and its ring, whether or not the peer is running. It has no secret.
type Folder struct {
	// HasMember is false for a folder that is missing, or whose peer never got into a ring. Then only HasData may be set.
	HasMember bool
	HasData   bool

	Ring, Member, Peer client.ID
	Admin              bool
	// Sponsors are the admins through which the member was admitted, nearest first. A founder has none.
	Sponsors []client.ID
	// Address is where the peer was last reached.
	Address string
	// Holders are some of the ring's other holders, as last known. They have no names.
	Holders []client.Peer
	// Recovering marks a recovery that was begun and not finished.
	Recovering, Left bool
}
