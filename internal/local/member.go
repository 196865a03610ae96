package local

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/identity"
)

// member is what a peer's folder says of its member and its ring, whether or not the peer is running. It has no secret.
type member struct {
	// HasMember is false for a folder that is missing, or whose peer never got into a ring. Then only HasData may be set.
	HasMember bool
	HasData   bool

	Ring, Member, Peer client.ID
	Admin              bool
	// Sponsors are the admins through which the member was admitted, nearest first. A founder has none.
	Sponsors []client.ID
	// Address is where the peer was last reached.
	Address string
	// Holders are some of the ring's other holders, as last known. They have no names.
	Holders []client.Peer
	// Recovering marks a recovery that was begun and not finished.
	Recovering, Left bool
}

// inspect reads who the peer in the folder dir is, and changes nothing.
func inspect(dir string) (member, error) {
	_, noData := os.Lstat(filepath.Join(dir, "state.db"))
	id, found, err := identity.Load(dir)
	if err != nil || !found {
		return member{HasData: noData == nil}, err
	}
	self, err := id.Credentials(filepath.Base(dir))
	if err != nil {
		return member{}, fmt.Errorf("cannot read the identity in %s: %w", dir, err)
	}
	// A damaged memory is empty here, as it is for the peer, which warns of it when it starts.
	file, _ := identity.OpenMemory(dir)
	memory := file.Read()
	folder := member{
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

// ExplainStopped corrects the advice to start a peer that is not running, if it has left its ring. It passes any other
// error on.
func (h Home) ExplainStopped(name string, err error) error {
	if !hasCode(err, client.NotRunning) {
		return err
	}
	dir, failure := home.Dir(h.Dir, name)
	if failure != nil {
		return err
	}
	if m, failure := inspect(dir); failure != nil || !m.Left {
		return err
	}
	return &client.Error{Code: client.NotRunning, Message: name + " is not running", Hint: "it has left its ring for good; START --recover with its kit, under another name, gets its backups back"}
}
