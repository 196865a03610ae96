package chunker

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	cdc "github.com/PlakarKorp/go-cdc-chunkers"
	_ "github.com/PlakarKorp/go-cdc-chunkers/chunkers/fastcdc" // registers the algorithm
)

// Bounds of a piece. Only the last piece of a file is shorter than MinPiece.
const (
	MinPiece = 256 << 10
	MaxPiece = 2 << 20

	normalPiece = 512 << 10
	algorithm   = "fastcdc-v1.0.0"
)

// Cutter cuts content into pieces at places that depend on the content and on
// the member's cutting key. It is not safe for concurrent use.
type Cutter struct{ cdc *cdc.Chunker }

// NewCutter returns a cutter with nothing to read yet. It holds a buffer of
// some megabytes, so reuse it.
func (k *Keys) NewCutter() (*Cutter, error) {
	opts := &cdc.ChunkerOpts{MinSize: MinPiece, NormalSize: normalPiece, MaxSize: MaxPiece, Key: k.cutting[:]}
	c, err := cdc.NewChunkerBuffer(algorithm, bytes.NewReader(nil), opts, make([]byte, 4*MaxPiece))
	if err != nil {
		return nil, fmt.Errorf("cannot set up %s: %w", algorithm, err)
	}
	return &Cutter{cdc: c}, nil
}

// Reset starts on new content.
func (c *Cutter) Reset(r io.Reader) { c.cdc.Reset(r) }

// Next returns the next piece, valid until the next call, or io.EOF.
func (c *Cutter) Next() ([]byte, error) {
	piece, err := c.cdc.Next()
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case len(piece) == 0:
		return nil, io.EOF
	}
	return piece, nil
}
