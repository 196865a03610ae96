//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// chunksPerGiB scales the planted chunks with the large file.
const chunksPerGiB = 250_000

// state times STATE on a ring of four in which the owner has very many chunks, and each holder has them all.
func (b *bench) state(ctx context.Context) error {
	input, err := b.randomFile(1 << 10)
	if err != nil {
		return err
	}
	chunks := int(b.size >> 10 * chunksPerGiB >> 20)
	return b.withProcessGroup(nil, func(g *processGroup) error {
		r, err := b.ringOf(ctx, g, 4, "3")
		if err != nil {
			return err
		}
		first := client.New(filepath.Join(g.store, "peer1"))
		printed, err := first.Kit(ctx)
		if err := errors.Join(err, r.backup(ctx, input.path), g.stop()); err != nil {
			return err
		}
		kit, err := protocol.ParseKit(printed.Kit)
		if err != nil {
			return err
		}
		planted, err := procring.Plant(g.store, r.peers[1:], chunker.NewKeys(kit.Secret).Signing(), chunks)
		if err != nil {
			return err
		}
		if err := addPlantedChunks(filepath.Join(g.store, "peer1"), planted); err != nil {
			return err
		}
		if r, err = b.ringOf(ctx, g, 4, "3"); err != nil {
			return err
		}
		if err := awaitCounted(ctx, first, chunks); err != nil {
			return err
		}
		t := table{title: fmt.Sprintf("STATE with %s chunks", humanize.Comma(int64(chunks))), head: []string{"Peer", "STATE, s", "STATE --json, s"}}
		for i, role := range []string{owner: "The owner", holder: "A holder"} {
			row := []string{role}
			for _, form := range []string{"--json=false", "--json"} {
				var runs []measurement
				for range b.runs {
					run, err := g.measure(func() error { return g.runTo(ctx, io.Discard, b.binary, r.peers[i].Name, "STATE", form) })
					if err != nil {
						return err
					}
					runs = append(runs, run)
				}
				row = append(row, seconds(median(runs).wall))
			}
			t.add(row...)
		}
		return t.print(b.out)
	})
}

// addPlantedChunks edits a stopped owner's database, so that its only backup seems to use the
// planted chunks.
func addPlantedChunks(dir string, planted []protocol.Descriptor) error {
	db, err := state.Open(dir, state.Options{})
	if err != nil {
		return err
	}
	own := make([]state.OwnChunk, len(planted))
	for i, d := range planted {
		own[i] = state.OwnChunk{ID: d.ID(), Degree: d.Degree, Length: d.Length, Stage: state.Catalogued}
	}
	// A path's chunks are stored as differences between serial numbers, so each 1 adds the next
	// chunk.
	usage := db.Shelf("needs")
	var path, list []byte
	err = usage.Each(func(key, value []byte) error {
		path, list = bytes.Clone(key), append(bytes.Clone(value), bytes.Repeat([]byte{1}, len(own))...)
		return nil
	})
	return errors.Join(err, db.Index().AddAll(own), usage.Put(path, list), db.Close())
}

// awaitCounted returns when the owner has heard that all chunks are at their degree.
func awaitCounted(ctx context.Context, c *client.Client, chunks int) error {
	for range 60 {
		s, err := c.State(ctx)
		if err != nil {
			return err
		}
		if s.Health == client.Healthy && len(s.Files) == 1 && len(s.Files[0].Chunks) >= chunks {
			return pause(ctx, 40*time.Second) // for the holders to hear it too
		}
		if err := pause(ctx, 5*time.Second); err != nil {
			return err
		}
	}
	return errors.New("the ring has not counted the planted chunks in five minutes")
}
