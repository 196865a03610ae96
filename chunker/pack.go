package chunker

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
)

const (
	// ChunkSize is the greatest length of a chunk.
	ChunkSize = 4 << 20

	maxPiecesPerChunk = 16000
	tableVersion      = 1
	tableRow          = 32 + 4
)

// Piece says where in its chunk a sealed piece lies.
type Piece struct {
	ID             PieceID
	Offset, Length uint32
}

// Pack gathers sealed pieces into one chunk: the pieces, padding, and last a
// sealed table of the pieces, from which the owner's index can be rebuilt. It
// is not safe for concurrent use.
type Pack struct {
	body   []byte
	pieces []Piece
}

// NewPack starts a chunk in buf, which should have room for ChunkSize bytes.
func NewPack(buf []byte) *Pack { return &Pack{body: buf[:0]} }

// Add appends a sealed piece, or reports that it does not fit. Any piece fits an empty pack.
func (p *Pack) Add(id PieceID, sealed []byte) bool {
	n := len(p.pieces) + 1
	if n > maxPiecesPerChunk || len(p.body)+len(sealed)+tableLength(n) > ChunkSize {
		return false
	}
	p.pieces = append(p.pieces, Piece{ID: id, Offset: uint32(len(p.body)), Length: uint32(len(sealed))})
	p.body = append(p.body, sealed...)
	return true
}

// Chunk is a finished pack.
type Chunk struct {
	Body   []byte
	Pieces []Piece
	// TableLength counts the bytes at the end of Body that OpenTable takes.
	TableLength uint32
}

// Finish ends the pack, which must not be used again.
func (p *Pack) Finish(k *Keys) Chunk {
	table := append(make([]byte, 0, 1+tableRow*len(p.pieces)), tableVersion)
	for _, piece := range p.pieces {
		table = binary.BigEndian.AppendUint32(append(table, piece.ID[:]...), piece.Length)
	}
	n := tableLength(len(p.pieces))
	end := len(p.body)
	body := append(p.body, make([]byte, padded(end+n)-end-n)...)
	rand.Read(body[end:])
	return Chunk{Body: k.sealSalted(body, purposeTable, nil, table), Pieces: p.pieces, TableLength: uint32(n)}
}

func tableLength(pieces int) int { return noteOverhead + 1 + tableRow*pieces }

// padded rounds a chunk's length up. An exact length would tell a holder the size of a file that is
// alone in its chunk, and the piece sizes of known content would give away the cutting key.
func padded(n int) int {
	step := 32 << 10
	if n < MinPiece {
		step = 4 << 10
	}
	return (n + step - 1) / step * step
}

// OpenTable lists a chunk's pieces, given the chunk's last TableLength bytes.
func (k *Keys) OpenTable(sealed []byte) ([]Piece, error) {
	table, err := k.openSalted(purposeTable, nil, sealed)
	if err != nil {
		return nil, err
	}
	if len(table) > 0 && table[0] != tableVersion {
		return nil, fmt.Errorf("the chunk's table has format version %d, which needs a newer ringvault", table[0])
	}
	if len(table)%tableRow != 1 {
		return nil, errors.New("the chunk's table is cut short")
	}
	pieces := make([]Piece, 0, len(table)/tableRow)
	var offset uint32
	for row := table[1:]; len(row) > 0; row = row[tableRow:] {
		length := binary.BigEndian.Uint32(row[32:])
		if length > ChunkSize-offset {
			return nil, errors.New("the chunk's table reaches beyond the chunk")
		}
		pieces = append(pieces, Piece{ID: PieceID(row), Offset: offset, Length: length})
		offset += length
	}
	return pieces, nil
}
