package protocol

import "github.com/ringvault/ringvault/chord"

// Key is a place on the ring as the item of a routed message.
type Key chord.ID

// RingKey implements Keyed.
func (k Key) RingKey() chord.ID { return chord.ID(k) }

// Arc answers Lookup with the responsible peer, whose arc runs from Predecessor to Peer.
type Arc struct {
	Peer chord.Peer `cbor:"1,keyasint"`
	// Predecessor is nil while the peer knows none.
	Predecessor *chord.Peer `cbor:"2,keyasint,omitempty"`
	// Path runs from the initiator to Peer.
	Path []chord.Peer `cbor:"3,keyasint"`
}

// Hops answers NextHops: the receiver is responsible for the key (Mine), or names whom to ask next.
type Hops struct {
	Mine bool         `cbor:"1,keyasint,omitempty"`
	Next []chord.Peer `cbor:"2,keyasint,omitempty"`
	// Final says for each of Next whether it is responsible if those before it are dead.
	Final []bool `cbor:"3,keyasint,omitempty"`
}

// Description is what a peer says of itself.
type Description struct {
	Holder      Holder       `cbor:"1,keyasint"`
	Predecessor *chord.Peer  `cbor:"2,keyasint,omitempty"`
	Successors  []chord.Peer `cbor:"3,keyasint,omitempty"`
	Fingers     []Finger     `cbor:"4,keyasint,omitempty"`
	Space       Space        `cbor:"5,keyasint"`
}

// Finger stands for a run of fingers that point to one peer.
type Finger struct {
	_          struct{} `cbor:",toarray"`
	Start, End chord.ID
	Peer       chord.Peer
}

// Space is what a peer lends, in bytes.
type Space struct {
	// Capacity is negative when unlimited.
	Capacity int64 `cbor:"1,keyasint"`
	Used     int64 `cbor:"2,keyasint"`
	Room     int64 `cbor:"3,keyasint"`
}

// Walk carries a message from a responsible peer along its successors.
type Walk[T any] struct {
	// Path lists the peers passed since the responsible peer, which is first.
	Path    []chord.Peer `cbor:"1,keyasint"`
	Message T            `cbor:"2,keyasint"`
}

// Redemption spends a ticket for the caller's member key.
type Redemption struct {
	Secret [16]byte `cbor:"1,keyasint"`
}

// Admission gives a newcomer, or a member that recovers, its way into the ring.
type Admission struct {
	Chain Chain        `cbor:"1,keyasint"`
	Peers []chord.Peer `cbor:"2,keyasint"`
}

// Listing is the value of a KindMember record.
type Listing struct {
	Chain      Chain      `cbor:"1,keyasint"`
	Name       string     `cbor:"2,keyasint"`
	Peer       chord.Peer `cbor:"3,keyasint"`
	Zone       string     `cbor:"4,keyasint,omitempty"`
	ClientOnly bool       `cbor:"5,keyasint,omitempty"`
	Left       bool       `cbor:"6,keyasint,omitempty"`
	// LostRecords says that the member once lost its database, was recovered, or became client-only.
	LostRecords bool `cbor:"7,keyasint,omitempty"`
	// Format is the highest format version that the peer knows. Peers of the first release leave it 0.
	Format uint8 `cbor:"8,keyasint,omitempty"`
	// Incarnation rises whenever the member's peer may have lost records that it had acknowledged.
	Incarnation uint64 `cbor:"9,keyasint,omitempty"`
	// Capacity is what the peer lends, in bytes, and negative when unlimited. Peers of the first release leave it nil.
	Capacity *int64 `cbor:"10,keyasint,omitempty"`
}

// Revocation is the value of a KindRevocation record.
type Revocation struct {
	// Chain shows that the author is an admin.
	Chain Chain `cbor:"1,keyasint"`
	// Spared are members that the revoked one had admitted and that stay. Any
	// others that it admits, before or after, are shut out with it.
	Spared []MemberID `cbor:"2,keyasint,omitempty"`
	// Target is set in a proposal, which announces the revocation of that member and shuts nobody out. The record's Name
	// is then a hash of Target and Nonce, which is no member's ID, and a Version above 0 withdraws the proposal.
	Target *MemberID `cbor:"3,keyasint,omitempty"`
	Nonce  uint64    `cbor:"4,keyasint,omitempty"`
	// Role is set, along with Target, in a record that changes that member's role and revokes nobody. Its Name is
	// another hash of Target and Nonce. Version 0 proposes a demotion, 1 withdraws it, and 2 makes the change.
	Role *Role `cbor:"5,keyasint,omitempty"`
}

// Role is the part of a Revocation that promotes or demotes a member.
type Role struct {
	Admin bool `cbor:"1,keyasint,omitempty"`
	// Sequence orders the changes to one member's role.
	Sequence uint64 `cbor:"2,keyasint,omitempty"`
	// Grant certifies the member as an admin, if its own chain does not.
	Grant Chain `cbor:"3,keyasint,omitempty"`
}
