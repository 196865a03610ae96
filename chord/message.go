package chord

// kind says what a Message asks or tells.
type kind uint8

// The kinds of message. Their numbers are part of the wire format.
const (
	// kindPing asks for a state.
	kindPing kind = iota + 1
	// kindNotify says "you are my successor" and asks for a state.
	kindNotify
	// kindState gives the sender's Predecessor and, in Peers, its successors.
	kindState
	// kindFind asks for the sender's next hops towards Key.
	kindFind
	// kindFound answers kindFind. The first Final of Peers are the key's successors
	// and the rest precede it.
	kindFound
	// kindLeave says that the sender has left, and gives its last state.
	kindLeave
)

// String names the kind, for logs.
func (k kind) String() string {
	if k < kindPing || k > kindLeave {
		return "unknown"
	}
	return [...]string{"ping", "notify", "state", "find", "found", "leave"}[k-kindPing]
}

const (
	// MaxSuccessors is the longest successor list, and the most peers in a message.
	MaxSuccessors = 64
	// maxAddr fits the longest DNS name with a port, and some to spare.
	maxAddr = 512
)

// Message goes one way from one node to another. It may be lost, duplicated or
// reordered. Nobody may change what it points to once it is sent.
type Message struct {
	From        Peer   `cbor:"1,keyasint"`
	To          Peer   `cbor:"2,keyasint"`
	Kind        kind   `cbor:"3,keyasint"`
	Key         *ID    `cbor:"4,keyasint,omitempty"`
	Predecessor *Peer  `cbor:"5,keyasint,omitempty"`
	Peers       []Peer `cbor:"6,keyasint,omitempty"`
	Final       uint8  `cbor:"7,keyasint,omitempty"`
}

// wellFormed reports whether m stays within every bound that Step relies on.
func (m *Message) wellFormed(s space) bool {
	switch {
	case m.Kind < kindPing || m.Kind > kindLeave,
		len(m.Peers) > MaxSuccessors,
		int(m.Final) > len(m.Peers),
		!s.validPeer(m.From),
		m.Predecessor != nil && !s.validPeer(*m.Predecessor),
		(m.Kind == kindFind || m.Kind == kindFound) && (m.Key == nil || !s.contains(*m.Key)):
		return false
	}
	for _, p := range m.Peers {
		if !s.validPeer(p) {
			return false
		}
	}
	return true
}
