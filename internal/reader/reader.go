// Package reader lists snapshots, finds files in them and reads those back. It
// needs only a member's keys and three interfaces: a Catalogue of snapshots, an
// Index of pieces, and Chunks to fetch from. So it works without a running peer.
// None of the three can be written through, and every piece is authenticated
// before it is given out.
package reader

import (
	"context"
	"errors"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/budget"
	"github.com/ringvault/ringvault/protocol"
)

// Snapshot is one backup of one path, with the piece at which its tree begins.
type Snapshot struct {
	client.Snapshot
	Root chunker.PieceID
}

// Catalogue lists a member's snapshots.
type Catalogue interface {
	// Snapshots gives them oldest first. The outcome says why the list may be incomplete.
	Snapshots(ctx context.Context) ([]Snapshot, client.Outcome, error)
}

// Chunk is what one must know to fetch a chunk.
type Chunk struct {
	ID     chord.ID
	Degree protocol.Degree
	Length uint32
}

// Room is the size of buffer that the whole chunk needs: its data shards, end to end.
func (c Chunk) Room() int { return c.Degree.BodyLength(c.Length) * int(c.Degree.Data) }

// Location is where a sealed piece lies.
type Location struct {
	Chunk          Chunk
	Offset, Length uint32
}

// Index says where pieces lie. It must be safe for concurrent use.
type Index interface {
	// Load completes the index as far as it can. It is called before each walk of a snapshot.
	Load(ctx context.Context) error
	// Locate gives the locations of a piece, best first.
	Locate(id chunker.PieceID) ([]Location, error)
}

// Chunks is where chunks come from. It must be safe for concurrent use.
type Chunks interface {
	// Open looks chunks up together, and gives a handle for each, found or not.
	Open(ctx context.Context, chunks []Chunk) []Handle
}

// Handle reads one chunk.
type Handle interface {
	// Found reports whether the lookup succeeded. If not, Fetch searches or says why it cannot.
	Found() bool
	// Fetch fills buf, which has the chunk's Room, from bodies that were checked against the chunk's ID.
	Fetch(ctx context.Context, buf []byte) error
	// FetchRange fills into with unchecked bytes of the chunk, from offset on.
	FetchRange(ctx context.Context, offset int, into []byte) error
}

// Pieces is the way from a piece's ID to its content. It has no state of its own.
type Pieces struct {
	Keys   *chunker.Keys
	Index  Index
	Chunks Chunks
	// Buffers bounds the memory of the chunks that are being fetched.
	Buffers *budget.Budget
}

// Reader serves SNAPSHOTS, LS, DIFF, RESTORE and downloads. It has no state of
// its own, and is safe for concurrent use.
type Reader struct {
	Catalogue Catalogue
	Pieces    Pieces
	// Explain, unless nil, adds the user's next step to an error that chunks out of reach have caused.
	Explain func(ctx context.Context, loss error) error
}

// Table reads the list of pieces that takes the last bytes of a chunk. An Index is built from these.
func (p Pieces) Table(ctx context.Context, c Chunk, from Handle, length uint32) ([]chunker.Piece, error) {
	if length > c.Length || c.Length > protocol.MaxChunk || !c.Degree.Valid() {
		return nil, errors.New("the catalogue describes an impossible chunk")
	}
	start, table := int(c.Length-length), make([]byte, length)
	if from.FetchRange(ctx, start, table) == nil {
		if pieces, err := p.Keys.OpenTable(table); err == nil {
			return pieces, nil
		}
	}
	// Only a whole body can be checked, which tells a good holder from a bad one.
	buf, err := p.Buffers.Take(ctx, c.Room())
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	if err := from.Fetch(ctx, buf.Bytes); err != nil {
		return nil, err
	}
	return p.Keys.OpenTable(buf.Bytes[start:c.Length])
}
