// Package snapshot writes and reads the tree of a snapshot: its entries in depth-first order,
// stored as pieces in a tree of nodes much like a B-tree. Unchanged parts give the same pieces, so
// snapshots share them, and a lost node costs only the entries beneath it. The package reaches
// pieces only through a Sink or a Source, and validates everything that it reads.
// docs/format-tree.md gives the format.
package snapshot

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringvault/ringvault/chunker"
)

// Kind tells the pieces of files from those of the tree.
type Kind uint8

// The kinds of piece.
const (
	Data Kind = iota
	Meta
)

// Sink takes the pieces of a new snapshot. It is safe for concurrent use.
type Sink interface {
	// Put stores a piece of 1 to chunker.MaxPiece bytes. It does not keep data.
	Put(ctx context.Context, kind Kind, data []byte) (chunker.PieceID, error)
	// Reuse says whether a piece of the parent snapshot may be referred to
	// without being put again.
	Reuse(ctx context.Context, kind Kind, id chunker.PieceID) (bool, error)
}

// Source gives pieces back. It is safe for concurrent use.
type Source interface {
	// Fetch calls each once per index, in any order and from several
	// goroutines, with a piece or with the reason that it is lost. data is
	// valid only during the call. An error from each ends the fetch. No call
	// is under way once Fetch has returned.
	Fetch(ctx context.Context, ids []chunker.PieceID, each func(i int, data []byte, err error) error) error
}

var (
	// ErrNotFound marks a path that the snapshot does not hold.
	ErrNotFound = errors.New("not in the snapshot")
	// ErrMalformed marks a piece that breaks the rules of the format.
	ErrMalformed = errors.New("the snapshot's tree is malformed")
)

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

// LostError says that a piece of the tree cannot be read, and with it the
// entries from the path From up to, but without, the path To. An empty To is
// the end of the snapshot.
type LostError struct {
	From, To string
	Err      error
}

// Range describes the lost entries.
func (e *LostError) Range() string {
	if e.From == "" && e.To == "" {
		return "the snapshot's list of files"
	}
	from, to := "the start", "the end"
	if e.From != "" {
		from = fmt.Sprintf("%q", e.From)
	}
	if e.To != "" {
		to = fmt.Sprintf("just before %q", e.To)
	}
	return fmt.Sprintf("the entries from %s to %s", from, to)
}

func (e *LostError) Error() string { return fmt.Sprintf("cannot read %s: %v", e.Range(), e.Err) }

func (e *LostError) Unwrap() error { return e.Err }
