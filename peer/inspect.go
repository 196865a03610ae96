package peer

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
)

// Inspect reads who the peer in the folder dir is, and changes nothing. It serves the command line, which must know what
// a start would do; the fields of its result may change between releases.
func Inspect(dir string) (home.Folder, error) {
	_, noData := os.Lstat(filepath.Join(dir, "state.db"))
	id, found, err := identity.Load(dir)
	if err != nil || !found {
		return home.Folder{HasData: noData == nil}, err
	}
	self, err := id.Credentials(filepath.Base(dir))
	if err != nil {
		return home.Folder{}, fmt.Errorf("cannot read the identity in %s: %w", dir, err)
	}
	// A damaged memory is empty here, as it is for the peer, which warns of it when it starts.
	file, _ := identity.OpenMemory(dir)
	memory := file.Read()
	folder := home.Folder{
		HasMember: true, HasData: noData == nil, Ring: client.ID(self.Ring), Member: client.ID(self.Member), Peer: client.ID(self.Peer),
		Admin: self.Admin, Address: memory.Address, Recovering: memory.Recovering, Left: memory.Left,
	}
	for _, sponsor := range self.Sponsors {
		folder.Sponsors = append(folder.Sponsors, client.ID(sponsor))
	}
	for _, p := range memory.Peers {
		folder.Holders = append(folder.Holders, client.Peer{ID: client.ID(p.ID), Address: p.Addr})
	}
	return folder, nil
}
