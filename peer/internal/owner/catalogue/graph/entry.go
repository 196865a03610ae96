package graph

import (
	"encoding/hex"
	"fmt"
	"io"
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/protocol"
)

// The limits keep an entry within a record.
const (
	maxEntrySize = 56 << 10
	// MaxUnseen bounds the bytes of the paths in each of a snapshot's Unseen, Missed and Mounts. A path counts as its
	// length plus PathCost, or MountCost.
	MaxUnseen = 8 << 10
	PathCost  = 5
	MountCost = 14
	// MaxMissed bounds the length of Snapshot.Missed.
	MaxMissed  = 256
	maxFollows = 256
)

// EntryID names an entry or a group of witnesses. It is drawn at random.
type EntryID [8]byte

// SnapshotID names a snapshot. It is drawn at random.
type SnapshotID [8]byte

// String gives the ID in hexadecimal.
func (id SnapshotID) String() string { return hex.EncodeToString(id[:]) }

// ChunkTag is the first half of a chunk's ID, which is all that is remembered of a chunk that was freed.
type ChunkTag [16]byte

// TagOf gives the tag of a chunk.
func TagOf(id chord.ID) ChunkTag { return ChunkTag(id[:]) }

// Entry is a set of facts. No fact is ever taken back, so entries mean the same in any order and may be read twice.
type Entry struct {
	ID EntryID `cbor:"-"`
	// Parents are the newest entries that the writer knew. One that cannot be found is a gap.
	Parents []EntryID `cbor:"1,keyasint,omitempty"`
	// Written is in seconds since 1970. No decision depends on it.
	Written int64 `cbor:"2,keyasint,omitempty"`

	Chunks    []Chunk      `cbor:"3,keyasint,omitempty"`
	Snapshots []Snapshot   `cbor:"4,keyasint,omitempty"`
	Forgotten []SnapshotID `cbor:"5,keyasint,omitempty"`
	// Dropped chunks may get a tombstone, so no backup uses them any more. They stay while a snapshot needs them.
	Dropped []chord.ID `cbor:"6,keyasint,omitempty"`
	// Freed chunks have a tombstone.
	Freed []ChunkTag `cbor:"7,keyasint,omitempty"`

	Groups  []Group   `cbor:"8,keyasint,omitempty"`
	Retired []EntryID `cbor:"9,keyasint,omitempty"`

	// Checkpoint marks the parts of a checkpoint. Covers names the entries whose facts are in this entry or its ancestors.
	Checkpoint bool      `cbor:"10,keyasint,omitempty"`
	Covers     []EntryID `cbor:"11,keyasint,omitempty"`
	// Waived entries are lost, and Damaged snapshots need pieces that no chunk has. The user has accepted both.
	Waived  []EntryID    `cbor:"12,keyasint,omitempty"`
	Damaged []SnapshotID `cbor:"13,keyasint,omitempty"`

	Settings []Setting `cbor:"14,keyasint,omitempty"`
}

// Snapshot is one backup of one path.
type Snapshot struct {
	ID     SnapshotID      `cbor:"1,keyasint"`
	Path   []byte          `cbor:"2,keyasint"`
	Root   chunker.PieceID `cbor:"3,keyasint"`
	Degree protocol.Degree `cbor:"4,keyasint"`
	// Started is in nanoseconds since 1970.
	Started int64 `cbor:"5,keyasint"`
	Files   int64 `cbor:"6,keyasint"`
	Bytes   int64 `cbor:"7,keyasint"`
	Skipped int64 `cbor:"8,keyasint,omitempty"`

	// Follows are the newest snapshots of the path that the writer knew when the backup began.
	Follows []SnapshotID `cbor:"9,keyasint,omitempty"`
	// Order is Started, or more if that is needed to exceed the Order of every snapshot known then.
	Order int64 `cbor:"10,keyasint,omitempty"`
	// Unconfirmed says that too few witnesses had answered, just before it was entered, to rule out a drop of its chunks.
	Unconfirmed bool `cbor:"11,keyasint,omitempty"`
	// Unseen are paths below Path that the backup could not read. An empty one stands for any.
	Unseen [][]byte `cbor:"12,keyasint,omitempty"`
	// Undeletes is the deleted snapshot of which this one is a copy.
	Undeletes *SnapshotID `cbor:"13,keyasint,omitempty"`
	Origin    Origin      `cbor:"14,keyasint,omitempty"`
	// Missed is what earlier snapshots have and this backup did not see. Snapshots leaves out what the user has released.
	Missed []Missed `cbor:"15,keyasint,omitempty"`
	Mounts []Mount  `cbor:"16,keyasint,omitempty"`
	// Margin is how many holders had to fail, when the backup ended, for it to lose data. It is 0 if that is unknown.
	Margin uint8 `cbor:"17,keyasint,omitempty"`
	// Schedule is the ID of the schedule that made it, or 0.
	Schedule int `cbor:"18,keyasint,omitempty"`

	// Fork says that the path has several snapshots that no other follows, and that this is one of them.
	Fork bool `cbor:"-"`
	// Pinned and Note come from the settings.
	Pinned bool   `cbor:"-"`
	Note   string `cbor:"-"`
}

// Missed says that a backup did not see paths of which an earlier snapshot has the last copy.
type Missed struct {
	_ struct{} `cbor:",toarray"`
	// Last is that snapshot, and Order its order. If Last is zero, any snapshot up to Order may be meant.
	Last  SnapshotID
	Order int64
	// Since is the first snapshot that did not see them.
	Since SnapshotID
	// Unmounted says that they lie on a disk that was not mounted. Otherwise they were unreadable or excluded.
	Unmounted bool
	// Paths are relative to the snapshot's. A directory stands in for a list that would be too long.
	Paths [][]byte
}

// Key gives the key of the Release that ends m.
func (m Missed) Key() []byte { return slices.Concat(m.Last[:], m.Since[:]) }

// Mount is a mount point that a backup has met, or still looks for.
type Mount struct {
	_ struct{} `cbor:",toarray"`
	// Path is relative to the snapshot's, or absolute if the snapshot's path lies on that disk.
	Path []byte
	// Stored says that the snapshot has what was mounted there.
	Stored bool
	// Order, for one that is not stored, is that of the last snapshot that has it. No later one's Missed concerns it.
	Order int64
}

// HasData reports whether the snapshot has any content, as that of a disk that was not mounted has not.
func (s Snapshot) HasData() bool { return s.Bytes > 0 }

// Origin is the key of the Adoption whose secret opens a chunk or snapshot. It is empty for the member's own.
type Origin []byte

// Chunk is enough to find a chunk and read its table of pieces.
type Chunk struct {
	_           struct{} `cbor:",toarray"`
	ID          chord.ID
	Degree      protocol.Degree
	Length      uint32
	TableLength uint32
	Tree        bool
	Origin      Origin
}

// newID draws a name. It must not depend on the writer's state, which a clone or a resumed machine shares.
func newID(random io.Reader) (id EntryID, err error) {
	if _, err = io.ReadFull(random, id[:]); err != nil {
		return id, fmt.Errorf("cannot draw the name of an entry: %w", err)
	}
	return id, nil
}

// Compose makes entries of facts, and changes nothing. Each entry fits a record and is the parent of the next, so a
// reader that has a fact and no gap also has all the facts that come before it: the chunks of a snapshot, or the
// content of a checkpoint.
func (g *Graph) Compose(facts Entry, random io.Reader) (entries []Entry, err error) {
	for i := range facts.Snapshots {
		facts.Snapshots[i].Follows = g.liveAncestors(facts.Snapshots[i].Follows)
	}
	facts.Parents = slices.Concat(sorted(g.heads), facts.Parents)
	entries = split(facts)
	for i := range entries {
		if entries[i].ID, err = newID(random); err != nil {
			return nil, err
		}
		if i > 0 {
			entries[i].Parents = append(entries[i].Parents, entries[i-1].ID)
		}
	}
	return entries, nil
}

// splitter fills one entry after another.
type splitter struct {
	entries []Entry
	// size is an upper bound on the encoded size of the last entry, and total that of all.
	size, total int
}

func spread[T any](s *splitter, items []T, size func(T) int, field func(*Entry) *[]T) {
	for _, item := range items {
		if s.size+size(item) > maxEntrySize && s.size > 0 {
			s.entries, s.size = append(s.entries, Entry{Written: s.entries[0].Written, Checkpoint: s.entries[0].Checkpoint}), 0
		}
		list := field(&s.entries[len(s.entries)-1])
		*list, s.size, s.total = append(*list, item), s.size+size(item), s.total+size(item)
	}
}

func fixed[T any](size int) func(T) int { return func(T) int { return size } }

func snapshotSize(s Snapshot) int {
	size := 160 + len(s.Path) + 9*len(s.Follows) + len(s.Origin)
	for _, m := range s.Missed {
		size += 32
		for _, path := range m.Paths {
			size += PathCost + len(path)
		}
	}
	for _, m := range s.Mounts {
		size += MountCost + len(m.Path)
	}
	for _, path := range s.Unseen {
		size += 3 + len(path)
	}
	return size
}

func spreadAll(e Entry) *splitter {
	s := &splitter{entries: []Entry{{Written: e.Written, Checkpoint: e.Checkpoint}}}
	spread(s, e.Parents, fixed[EntryID](9), func(e *Entry) *[]EntryID { return &e.Parents })
	spread(s, e.Groups, func(g Group) int { return 64 + 44*len(g.Witnesses) + 9*len(g.Replaces) }, func(e *Entry) *[]Group { return &e.Groups })
	spread(s, e.Freed, fixed[ChunkTag](17), func(e *Entry) *[]ChunkTag { return &e.Freed })
	spread(s, e.Dropped, fixed[chord.ID](34), func(e *Entry) *[]chord.ID { return &e.Dropped })
	spread(s, e.Chunks, func(c Chunk) int { return 56 + len(c.Origin) }, func(e *Entry) *[]Chunk { return &e.Chunks })
	spread(s, e.Snapshots, snapshotSize, func(e *Entry) *[]Snapshot { return &e.Snapshots })
	spread(s, e.Forgotten, fixed[SnapshotID](9), func(e *Entry) *[]SnapshotID { return &e.Forgotten })
	spread(s, e.Damaged, fixed[SnapshotID](9), func(e *Entry) *[]SnapshotID { return &e.Damaged })
	spread(s, e.Settings, func(v Setting) int { return 24 + len(v.Key) + len(v.Value) }, func(e *Entry) *[]Setting { return &e.Settings })
	spread(s, e.Retired, fixed[EntryID](9), func(e *Entry) *[]EntryID { return &e.Retired })
	spread(s, e.Waived, fixed[EntryID](9), func(e *Entry) *[]EntryID { return &e.Waived })
	spread(s, e.Covers, fixed[EntryID](9), func(e *Entry) *[]EntryID { return &e.Covers })
	return s
}

func split(e Entry) []Entry { return spreadAll(e).entries }

// weight estimates the bytes that an entry takes as a record.
func weight(e Entry) int { return 400 + spreadAll(e).total }
