package chord

// Message goes from one node to another.
type Message struct {
	From Peer `cbor:"1,keyasint"`
	To   Peer `cbor:"2,keyasint"`
}
