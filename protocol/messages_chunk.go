package protocol

import "github.com/ringvault/ringvault/chord"

// Holder identifies a peer that stores bodies, with the member and zone that
// placement spreads them over.
type Holder struct {
	Peer   chord.Peer `cbor:"1,keyasint"`
	Member MemberID   `cbor:"2,keyasint"`
	Zone   string     `cbor:"3,keyasint,omitempty"`
}

// Holding is one body on one holder.
type Holding struct {
	Holder
	Shard Shard `cbor:"4,keyasint,omitempty"`
}

// Placement is the item of PUTCHUNK. It gathers, along the responsible peer's
// successors, who has the chunk and who would take it.
type Placement struct {
	Chunk  chord.ID `cbor:"1,keyasint"`
	Owner  MemberID `cbor:"2,keyasint"`
	Degree Degree   `cbor:"3,keyasint"`
	// Size is the length of one body.
	Size uint32 `cbor:"4,keyasint"`
	// Avoid lists peers that have failed the initiator.
	Avoid  []chord.ID `cbor:"5,keyasint,omitempty"`
	Held   []Holding  `cbor:"6,keyasint,omitempty"`
	Offers []Holder   `cbor:"7,keyasint,omitempty"`
	// Zones counts the ring's zones. The responsible peer fills it in.
	Zones int `cbor:"8,keyasint,omitempty"`
	// Full counts the peers that declined for want of room.
	Full int `cbor:"9,keyasint,omitempty"`
	// Tombstone ends the walk: the chunk was deleted.
	Tombstone *Record `cbor:"10,keyasint,omitempty"`
	// Only asks for a place for one body of this shard, however many are missing.
	Only *Shard `cbor:"11,keyasint,omitempty"`
}

// RingKey implements Keyed.
func (p Placement) RingKey() chord.ID { return p.Chunk }

// Search is the item of GETCHUNK, which asks who holds a chunk.
type Search struct {
	Chunk  chord.ID `cbor:"1,keyasint"`
	Degree Degree   `cbor:"2,keyasint"`
	// Walk asks the successors too, even if the responsible peer knows enough holders.
	Walk bool `cbor:"3,keyasint,omitempty"`
	// Held is what a walk has found so far.
	Held []Holding `cbor:"4,keyasint,omitempty"`
}

// RingKey implements Keyed.
func (s Search) RingKey() chord.ID { return s.Chunk }

// Location answers a Search. With no holdings at all, it means "not found".
type Location struct {
	Held []Holding `cbor:"1,keyasint,omitempty"`
	// Away lists holders that have stopped answering.
	Away []Absence `cbor:"2,keyasint,omitempty"`
}

// Absence is a body whose holder has not been heard for some seconds.
type Absence struct {
	Holding
	Seconds uint32 `cbor:"5,keyasint"`
}

// Count is a chunk's perceived degree.
type Count struct {
	_         struct{} `cbor:",toarray"`
	Perceived uint8
	// Sure is false if the responsible peer has yet to hear from all holders.
	Sure bool
	// ZoneProof says that the chunk stays restorable whichever one zone is lost.
	ZoneProof bool
	// Mending says that a repair is under way, or about to be tried.
	Mending bool
}

// Upload is the header of a body on its way to a target.
type Upload struct {
	Descriptor Descriptor `cbor:"1,keyasint"`
	Shard      Shard      `cbor:"2,keyasint,omitempty"`
	// Onward lists further targets, each of which gets the copy from the one before.
	Onward []chord.Peer `cbor:"3,keyasint,omitempty"`
}

// Uploaded answers an Upload, once the body is synced to disk.
type Uploaded struct {
	// Held has the target's own holding first.
	Held []Holding `cbor:"1,keyasint"`
	// Fresh is false if the target had the body already.
	Fresh bool `cbor:"2,keyasint,omitempty"`
	// Faults says why some of Onward do not have it.
	Faults []string `cbor:"3,keyasint,omitempty"`
}

// Receipted is the item of STORED, which tells the responsible peer that a holder has a body.
type Receipted struct {
	Descriptor Descriptor `cbor:"1,keyasint"`
	Holding    Holding    `cbor:"2,keyasint"`
}

// RingKey implements Keyed.
func (r Receipted) RingKey() chord.ID { return r.Descriptor.ID() }

// Verdict is the responsible peer's answer about a body: its standing, or the chunk's tombstone.
type Verdict struct {
	Standing Standing `cbor:"1,keyasint"`
	// Sure is false if the responsible peer has yet to hear from all holders.
	Sure      bool    `cbor:"2,keyasint,omitempty"`
	Tombstone *Record `cbor:"3,keyasint,omitempty"`
}

// Removal is the item of REMOVED, which tells the responsible peer that a holder lacks a body.
type Removal struct {
	Chunk  chord.ID `cbor:"1,keyasint"`
	Holder chord.ID `cbor:"2,keyasint"`
	// Died marks a report by the predecessor of a holder that stopped answering.
	// Only peers of the first release send it.
	Died bool `cbor:"3,keyasint,omitempty"`
	// False says that the holder claims a body that it could not show.
	False bool `cbor:"4,keyasint,omitempty"`
}

// RingKey implements Keyed.
func (r Removal) RingKey() chord.ID { return r.Chunk }

// Range asks a holder for a part of its body, or with Length 0 for all of it.
type Range struct {
	Chunk  chord.ID `cbor:"1,keyasint"`
	Offset uint32   `cbor:"2,keyasint,omitempty"`
	Length uint32   `cbor:"3,keyasint,omitempty"`
}

// Body is the header of CHUNK. Only a whole body comes with its descriptor.
type Body struct {
	Descriptor *Descriptor `cbor:"1,keyasint,omitempty"`
	Shard      Shard       `cbor:"2,keyasint,omitempty"`
}

// Question asks a holder which of some chunks it has and means to keep.
type Question struct {
	Chunks []chord.ID `cbor:"1,keyasint"`
	// Challenge, if set, has it read each body and hash it under this key.
	Challenge *[32]byte `cbor:"2,keyasint,omitempty"`
}

// Answers has an Answer for each chunk of a Question.
type Answers struct {
	Zone    string   `cbor:"1,keyasint,omitempty"`
	Answers []Answer `cbor:"2,keyasint"`
}

// Answer says whether a holder has one chunk, with the hash that a Challenge asked for.
type Answer struct {
	Held  bool      `cbor:"1,keyasint,omitempty"`
	Shard Shard     `cbor:"2,keyasint,omitempty"`
	Proof *[32]byte `cbor:"3,keyasint,omitempty"`
	// Leaving marks a body that can still be read, but that nobody may count on.
	Leaving bool `cbor:"4,keyasint,omitempty"`
}

// Announcement carries the digest of what a holder has on the receiver's arc.
type Announcement struct {
	Holder Holder `cbor:"1,keyasint"`
	Sum    Sum    `cbor:"2,keyasint"`
	// From is where the holder takes the arc to begin.
	From chord.ID `cbor:"3,keyasint"`
}

// AnnounceReply answers an Announcement.
type AnnounceReply struct {
	// Moved tells the holder that the receiver's arc does not begin at From, or is not known yet.
	Moved   bool    `cbor:"1,keyasint,omitempty"`
	Buckets Buckets `cbor:"2,keyasint,omitempty"`
	// News comes in place of Buckets, and has the standings that changed since the last answer.
	News []News `cbor:"3,keyasint,omitempty"`
	// Eager asks for claims at once: the arc or the holder is new to the receiver.
	Eager bool `cbor:"4,keyasint,omitempty"`
}

// News tells a holder that the standing of one of its bodies has changed.
type News struct {
	_        struct{} `cbor:",toarray"`
	Chunk    chord.ID
	Standing Standing
	Sure     bool
}

// Claims lists a holder's bodies in the buckets that differed, page by page.
type Claims struct {
	Descriptors []Descriptor `cbor:"1,keyasint"`
	Shards      []Shard      `cbor:"2,keyasint"`
	// Sweep is set on the last page. The holder has no chunks in these buckets but
	// those it claimed.
	Sweep *BucketSet `cbor:"3,keyasint,omitempty"`
}

// Order asks a holder to repair a chunk, or to give up its body.
type Order struct {
	Chunk chord.ID  `cbor:"1,keyasint"`
	Held  []Holding `cbor:"2,keyasint,omitempty"`
	// To is where a released body should go first. Without it, only a surplus body is dropped.
	To *chord.Peer `cbor:"3,keyasint,omitempty"`
	// Avoid lists peers whose claims to hold the chunk must not be believed.
	Avoid []chord.ID `cbor:"4,keyasint,omitempty"`
}

// Item is a held chunk as the holder's predecessor knows it.
type Item struct {
	_      struct{} `cbor:",toarray"`
	Chunk  chord.ID
	File   FileID
	Number uint32
}

// InventoryQuery compares digests with a successor or, if Buckets is set, asks
// for the items in them.
type InventoryQuery struct {
	Sum     Sum        `cbor:"1,keyasint"`
	Buckets *BucketSet `cbor:"2,keyasint,omitempty"`
}

// InventoryPage answers an InventoryQuery.
type InventoryPage struct {
	Buckets Buckets `cbor:"1,keyasint,omitempty"`
	Items   []Item  `cbor:"2,keyasint,omitempty"`
	// Cut says that there are more: ask for fewer buckets.
	Cut bool `cbor:"3,keyasint,omitempty"`
}
