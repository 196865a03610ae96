package state

import (
	"context"
	"errors"
	"math"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/protocol"
)

func TestReserveDeclinesChunksButNothingElse(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db := open(t, dir)
	kept, dropped := alternate(putSamples(t, db.Chunks(), 0, 4, 200_000))
	check(t, db.Close())
	db, err := Open(dir, Options{Reserve: math.MaxInt64})
	check(t, err)
	defer func() { check(t, db.Close()) }()
	c, before := db.Chunks(), diskBytes(t, db.Chunks())
	if err := newSample(9, 1).put(c); !errors.Is(err, ErrNoRoom) || c.Room() != 0 {
		t.Fatalf("Put gives %v with room for %d", err, c.Room())
	}
	_, err = db.Records().Merge(tombstone(0))
	check(t, errors.Join(err, c.Drop(idsOf(dropped)...), c.Compact(context.Background(), false)))
	if wantExactly(t, c, kept); diskBytes(t, c) > before-400_000 {
		t.Fatalf("the files went from %d to %d bytes", before, diskBytes(t, c))
	}
}

func TestSpaceReturnsWhenAllIsDropped(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db := open(t, dir)
	samples := make([]sample, 400)
	var puts errgroup.Group
	puts.SetLimit(256)
	for i := range samples {
		puts.Go(func() error {
			size := 100
			if i%100 == 0 {
				size = protocol.MaxChunk
			}
			samples[i] = newSample(i, size)
			return samples[i].put(db.Chunks())
		})
	}
	check(t, puts.Wait())
	full := folderSize(t, dir)
	check(t, db.Chunks().Drop(idsOf(samples)...))
	check(t, db.Chunks().Compact(context.Background(), true))
	if size := folderSize(t, dir); full < 20<<20 || size > 2<<20 {
		t.Fatalf("the folder went from %d to %d bytes", full, size)
	}
}

func TestReadsDuringCompactionFindEveryBody(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir()).Chunks()
	kept := putSamples(t, c, 0, 4, 20_000)
	ctx, done := context.WithCancel(t.Context())
	var compactor errgroup.Group
	compactor.Go(func() (err error) {
		defer done()
		for i := 0; i < 10 && err == nil; i++ {
			s := newSample(100+i, 200_000)
			err = errors.Join(s.put(c), c.Drop(s.id), c.Compact(ctx, true))
		}
		return err
	})
	for ctx.Err() == nil {
		wantReadable(t, c, kept)
	}
	check(t, compactor.Wait())
	wantLost(t, c, nil)
}
