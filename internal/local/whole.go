package local

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/client"
)

// successorList is how many successors a peer knows in a ring that has as many.
const successorList = 7

// AwaitWhole returns when the first of peers sees one ordered ring that has
// them all, with the right predecessor and successors on each.
func (h Home) AwaitWhole(ctx context.Context, peers []client.Status) error {
	asker, err := h.Client(peers[0].Name)
	if err != nil {
		return err
	}
	return await(ctx, wholeTimeout, func(ctx context.Context) error {
		dump, err := asker.Dump(ctx, client.DumpRequest{All: true})
		if err == nil {
			err = checkWhole(dump.Peers, peers)
		}
		if err != nil {
			return fmt.Errorf("the ring is not whole: %w", err)
		}
		return nil
	})
}

func checkWhole(tables []client.Table, peers []client.Status) error {
	has := func(id client.ID) bool {
		return slices.ContainsFunc(tables, func(table client.Table) bool { return table.Peer.ID == id })
	}
	for _, peer := range peers {
		if !peer.ClientOnly && !has(peer.ID) {
			return fmt.Errorf("%s is not in it", peer.Name)
		}
	}
	slices.SortFunc(tables, func(a, b client.Table) int { return bytes.Compare(a.Peer.ID[:], b.Peer.ID[:]) })
	n := len(tables)
	for i, table := range tables {
		previous := tables[(i+n-1)%n].Peer
		if n > 1 && (table.Predecessor == nil || table.Predecessor.ID != previous.ID) {
			return fmt.Errorf("%s does not know its predecessor %s", table.Peer.Name, previous.Name)
		}
		for step := range max(len(table.Successors), min(n-1, successorList)) {
			next := tables[(i+1+step)%n].Peer
			if step >= len(table.Successors) || table.Successors[step].ID != next.ID {
				return fmt.Errorf("%s does not have %s as successor %d", table.Peer.Name, next.Name, step+1)
			}
		}
	}
	return nil
}
