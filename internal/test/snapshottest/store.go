// Package snapshottest keeps pieces in memory, for tests.
package snapshottest

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// ErrLost is why a Store cannot fetch a piece.
var ErrLost = errors.New("the piece has no copy")

// Store is a snapshot.Sink and a snapshot.Source. The zero value is empty. It
// is safe for concurrent use.
type Store struct {
	mu     sync.Mutex // guards the rest
	pieces map[chunker.PieceID][]byte
	log    Log
}

// Log is what happened to a Store.
type Log struct {
	// Offered are the pieces that passed through Put or a successful Reuse.
	Offered           map[chunker.PieceID]snapshot.Kind
	NewMeta, NewBytes int
	Fetched           int
}

// TakeLog gives what happened since it was last called.
func (s *Store) TakeLog() Log {
	s.mu.Lock()
	defer s.mu.Unlock()
	log := s.log
	s.log = Log{}
	return log
}

func (s *Store) offer(id chunker.PieceID, kind snapshot.Kind) {
	if s.log.Offered == nil {
		s.log.Offered = make(map[chunker.PieceID]snapshot.Kind)
	}
	s.log.Offered[id] = kind
}

// Name gives the ID that a Store gives to data.
func Name(data []byte) chunker.PieceID { return sha256.Sum256(data) }

// Put implements snapshot.Sink.
func (s *Store) Put(ctx context.Context, kind snapshot.Kind, data []byte) (chunker.PieceID, error) {
	id := Name(data)
	if len(data) == 0 || len(data) > chunker.MaxPiece {
		return id, fmt.Errorf("a piece of %d bytes", len(data))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.offer(id, kind)
	if s.pieces == nil {
		s.pieces = make(map[chunker.PieceID][]byte)
	}
	if s.pieces[id] == nil {
		s.pieces[id] = bytes.Clone(data)
		s.log.NewBytes += len(data)
		if kind == snapshot.Meta {
			s.log.NewMeta++
		}
	}
	return id, ctx.Err()
}

// Reuse implements snapshot.Sink.
func (s *Store) Reuse(ctx context.Context, kind snapshot.Kind, id chunker.PieceID) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pieces[id] != nil {
		s.offer(id, kind)
	}
	return s.pieces[id] != nil, ctx.Err()
}

// Lose forgets a piece.
func (s *Store) Lose(id chunker.PieceID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.pieces, id)
}

// Fetch implements snapshot.Source as unkindly as that allows: backwards, in
// parallel, and wiping each piece after its call.
func (s *Store) Fetch(ctx context.Context, ids []chunker.PieceID, each func(int, []byte, error) error) error {
	var group errgroup.Group
	group.SetLimit(4)
	for i, id := range slices.Backward(ids) {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			s.mu.Lock()
			data := bytes.Clone(s.pieces[id])
			s.log.Fetched++
			s.mu.Unlock()
			if data == nil {
				return each(i, nil, ErrLost)
			}
			defer clear(data)
			return each(i, data, nil)
		})
	}
	return group.Wait()
}

// Tree is the snapshot with this root.
func (s *Store) Tree(root chunker.PieceID) snapshot.Tree { return snapshot.Tree{Source: s, Root: root} }
