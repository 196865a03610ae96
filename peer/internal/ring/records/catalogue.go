package records

import (
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/protocol"
)

// All entries of a member's catalogue have one ring key, since only the first half of a name decides the key. An entry
// is removed by a record that takes its slot and has no value. Peers of the first release keep that record. The others
// do so only while the ring has such a peer, which would otherwise send it to them again and again.

// EntryName gives the name of the record of the entry with the given ID.
func EntryName(id [8]byte) []byte { return append(make([]byte, 8, 16), id[:]...) }

// CatalogueKey gives the ring key of a member's entries.
func CatalogueKey(owner protocol.MemberID) chord.ID {
	return protocol.Record{Kind: protocol.KindCatalogue, Author: owner, Name: EntryName([8]byte{})}.RingKey()
}

// IsEntry reports whether the record is a signed entry of the owner's catalogue.
func IsEntry(rec protocol.Record, owner protocol.MemberID) bool {
	return rec.Kind == protocol.KindCatalogue && rec.Author == owner && rec.RingKey() == CatalogueKey(owner) && !isRemoval(rec) && rec.Verify() == nil
}

// Removal gives the unsigned record that removes an entry. It asks for no copies, which leaves it out of Remote.List.
func Removal(id [8]byte) protocol.Record {
	return protocol.Record{Kind: protocol.KindCatalogue, Name: EntryName(id), Version: 1}
}

func isRemoval(rec protocol.Record) bool {
	return rec.Kind == protocol.KindCatalogue && rec.Version > 0 && rec.Copies == 0 && len(rec.Value) == 0
}

func (rp *Replica) keepsRemovals() bool {
	return slices.ContainsFunc(rp.cfg.Roster.Members(), func(m roster.Member) bool { return m.Holds() && m.Format == 0 })
}

// discardRemovals forgets the removals among records that have just been merged, and with them the entries' slots.
func (rp *Replica) discardRemovals(recs []protocol.Record) error {
	var stamps []protocol.Stamp
	for _, rec := range recs {
		if isRemoval(rec) {
			stamps = append(stamps, protocol.Stamp{Slot: rec.Slot(), Sum: rec.Sum()})
		}
	}
	if len(stamps) == 0 || rp.keepsRemovals() {
		return nil
	}
	return rp.cfg.DB.Remove(stamps...)
}

// sweepRemovals forgets the removals that were kept while the ring had a peer of the first release.
func (rp *Replica) sweepRemovals() error {
	if rp.keepsRemovals() {
		return nil
	}
	var stamps []protocol.Stamp
	for _, m := range rp.cfg.Roster.Members() {
		err := rp.cfg.DB.Stamps(spanOf(CatalogueKey(m.Member)), func(st protocol.Stamp, copies uint8) bool {
			if copies == 0 {
				stamps = append(stamps, st)
			}
			return len(stamps) < maxStamps
		})
		if err != nil {
			return err
		}
	}
	return rp.cfg.DB.Remove(stamps...)
}
