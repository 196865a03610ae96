package procring

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// Plant puts three copies each of so many tiny chunks where a backup would, on
// stopped peers of a home. Real backups would need 12 GB for each thousand.
func Plant(home string, peers []client.Status, owner ed25519.PrivateKey, chunks int) (planted []protocol.Descriptor, err error) {
	byID := func(p client.Status, id chord.ID) int { return chord.ID(p.ID).Compare(id) }
	peers = slices.SortedFunc(slices.Values(peers), func(a, b client.Status) int { return byID(a, chord.ID(b.ID)) })
	var stores []*state.DB
	defer func() {
		for _, db := range stores {
			err = errors.Join(err, db.Close())
		}
	}()
	for _, p := range peers {
		db, err := state.Open(filepath.Join(home, p.Name), state.Options{})
		if err != nil {
			return nil, err
		}
		stores = append(stores, db)
	}
	var all errgroup.Group
	all.SetLimit(2048)
	for n := range uint32(chunks) {
		body := fmt.Append(nil, n)
		desc := protocol.NewDescriptor(owner, protocol.FileID{}, n, protocol.Degree{Data: 1, Parity: 2}, len(body), [][]byte{body})
		planted = append(planted, desc)
		first, _ := slices.BinarySearchFunc(peers, desc.ID(), byID)
		for i := range 3 {
			all.Go(func() error {
				_, err := stores[(first+i)%len(stores)].Chunks().Put(desc, 0, body, protocol.Standing{})
				return err
			})
		}
	}
	return planted, all.Wait()
}
