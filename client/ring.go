package client

import (
	"encoding/hex"
	"fmt"
	"time"
)

// ID names a peer, a member, a chunk or a file, or is a place on the ring. Its
// text is 64 hexadecimal digits.
type ID [32]byte

// String gives the whole ID.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Short gives enough of the ID to tell it from others on a screen.
func (id ID) Short() string { return hex.EncodeToString(id[:6]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) error {
	raw, err := hex.AppendDecode(nil, text)
	if err != nil || len(raw) != len(id) {
		return usageError("an ID is 64 hexadecimal digits", fmt.Sprintf("%q is not an ID", text))
	}
	*id = ID(raw)
	return nil
}

// Peer is a running daemon on the ring.
type Peer struct {
	Name    string `json:"name"`
	ID      ID     `json:"id"`
	Address string `json:"address"`
}

// InviteRequest asks for a ticket.
type InviteRequest struct {
	// Admin lets the newcomer invite and revoke in turn.
	Admin bool `json:"admin,omitempty"`
	// ValidFor is a day if zero.
	ValidFor time.Duration `json:"valid_for_ns,omitempty"`
}

// InviteResult holds a ticket, which admits one newcomer.
type InviteResult struct {
	Outcome
	Ticket  string    `json:"ticket"`
	Expires time.Time `json:"expires"`
}

// Member is one participant of the ring.
type Member struct {
	ID   ID     `json:"id"`
	Name string `json:"name"`
	// Peer is the ID of its peer.
	Peer       ID     `json:"peer_id"`
	Address    string `json:"address"`
	Zone       string `json:"zone"`
	Admin      bool   `json:"admin"`
	ClientOnly bool   `json:"client_only"`
	// Status is "up", "down", "client", "left" or "revoked".
	Status string `json:"status"`
	// Used and Capacity are known for peers that are up. Capacity is nil when unlimited.
	Used     int64  `json:"used_bytes"`
	Capacity *int64 `json:"capacity_bytes"`
}

// MembersResult lists the ring's members.
type MembersResult struct {
	Members []Member `json:"members"`
}

// RevokeResult names the member to be shut out. Its Status is "revoked" once the revocation has taken effect.
type RevokeResult struct {
	Outcome
	Member Member `json:"member"`
}

// Pair is an entry of the key/value store, which every member can read and change.
type Pair struct {
	Key   Path `json:"key"`
	Value Path `json:"value"`
}

// PutResult says where pairs were stored or unset.
type PutResult struct {
	Outcome
	Keys []Path `json:"keys"`
	// Copies is the least number of peers that have any one of them.
	Copies int `json:"copies"`
}

// LookupRequest asks for a key's responsible peer. A key of 64 hexadecimal
// digits is a place on the ring; any other is hashed, as the key of a pair is.
type LookupRequest struct {
	Key       Path `json:"key"`
	Iterative bool `json:"iterative,omitempty"`
}

// LookupResult is the route to a key.
type LookupResult struct {
	Key  ID   `json:"key"`
	Peer Peer `json:"peer"`
	// Hops counts the peers contacted. Route lists the asker and then each of them.
	Hops  int    `json:"hops"`
	Route []Peer `json:"route"`
}

// DumpRequest chooses peers to look into. The zero value chooses the peer asked.
type DumpRequest struct {
	Key     Path   `json:"key,omitempty"`
	Address string `json:"address,omitempty"`
	All     bool   `json:"all,omitempty"`
}

// DumpResult holds the routing tables of the chosen peers, in ring order.
type DumpResult struct {
	Outcome
	Peers []Table `json:"peers"`
}

// Table is one peer's view of the ring.
type Table struct {
	Peer        Peer   `json:"peer"`
	Predecessor *Peer  `json:"predecessor"`
	Successors  []Peer `json:"successors"`
	// Fingers has one entry for each run of fingers that point to the same peer.
	Fingers []Finger `json:"fingers"`
	// Keys lists the pairs that the peer has. A very long list is cut; KeyCount counts all.
	Keys     []Key `json:"keys"`
	KeyCount int   `json:"key_count"`
}

// Finger points to the first peer at or after Start. Its interval ends with End.
type Finger struct {
	Start ID   `json:"start"`
	End   ID   `json:"end"`
	Peer  Peer `json:"peer"`
}

// Key is the key of a pair that a peer has.
type Key struct {
	Key Path `json:"key"`
	ID  ID   `json:"id"`
	// Role is "primary" on the responsible peer, else "replica".
	Role string `json:"role"`
}

// PingResult is one round trip.
type PingResult struct {
	Peer      Peer          `json:"peer"`
	RoundTrip time.Duration `json:"round_trip_ns"`
}
