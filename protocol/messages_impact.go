package protocol

import "github.com/ringvault/ringvault/chord"

// Requests that find out what the ring would lose with a holder. Peers of the first release do not answer them.
var (
	ListChunks = Method[ChunkQuery, ChunkList]{code: 50, name: "LISTCHUNKS", limit: brief}
	// Surplus gives the bytes of bodies that a holder would drop if their space were needed.
	Surplus = Method[None, int64]{code: 51, name: "SURPLUS", limit: brief}
)

// ChunkQuery asks a peer for the chunks, in some buckets, that may depend on a member's bodies.
type ChunkQuery struct {
	Member  MemberID  `cbor:"1,keyasint"`
	Buckets BucketSet `cbor:"2,keyasint"`
}

// ChunkList answers a ChunkQuery with what the peer knows as an owner, as a holder and as a responsible peer.
type ChunkList struct {
	Chunks []ListedChunk `cbor:"1,keyasint,omitempty"`
	// Cut says that there are more: ask for fewer buckets.
	Cut bool `cbor:"2,keyasint,omitempty"`
	// Unsure says that the peer's own backups may have more chunks than it knows.
	Unsure bool `cbor:"3,keyasint,omitempty"`
	// Owned is the length of the member's own chunks on the peer's arc.
	Owned int64 `cbor:"4,keyasint,omitempty"`
}

// ListedChunk is a chunk of a ChunkList. A peer that knows only the ID leaves Owner, Degree and Size zero.
type ListedChunk struct {
	_      struct{} `cbor:",toarray"`
	Chunk  chord.ID
	Owner  MemberID
	Degree Degree
	// Size is the length of one body.
	Size uint32
	// Claimed says that the member had a body of the chunk when it was last heard.
	Claimed bool
}
