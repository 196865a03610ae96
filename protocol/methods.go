package protocol

import (
	"time"

	"github.com/ringvault/ringvault/chord"
)

// These are the limits on the time of a call. A dead or stalled peer is given up far sooner.
const (
	brief    = time.Minute
	transfer = 30 * time.Minute
)

// None is the header of a request or answer that has nothing to say.
type None struct{}

// Keyed is an item of a routed message. It goes to the peer that is responsible for its RingKey.
type Keyed interface{ RingKey() chord.ID }

// Routed carries items hop by hop to their responsible peers. Each hop splits
// it by where its items go next, and the answers come back the same way.
type Routed[Item Keyed] struct {
	// Path lists the peers that the message has passed, its initiator first.
	Path []chord.Peer `cbor:"1,keyasint"`
	// Final says that the sender takes the receiver for the responsible peer.
	Final bool   `cbor:"2,keyasint,omitempty"`
	Items []Item `cbor:"3,keyasint"`
}

// RoutedMethod is a method whose answer has one result for each item.
type RoutedMethod[Item Keyed, Result any] struct {
	Method[Routed[Item], []Result]
	// Batch is the most items in one message. It keeps both directions within the size limit.
	Batch int
}

func routed[Item Keyed, Result any](code byte, name string, batch int) RoutedMethod[Item, Result] {
	return RoutedMethod[Item, Result]{Method[Routed[Item], []Result]{code: code, name: name, limit: brief}, batch}
}

// Requests about the ring and its membership.
var (
	Ping     = Method[None, None]{code: 1, name: "PING", limit: brief, exact: true}
	Chord    = Method[chord.Message, None]{code: 2, name: "CHORD", limit: brief, exact: true}
	Lookup   = routed[Key, Arc](3, "LOOKUP", 64)
	NextHops = Method[Key, Hops]{code: 4, name: "NEXTHOPS", limit: brief}
	Describe = Method[None, Description]{code: 5, name: "DESCRIBE", limit: brief}
	Redeem   = Method[Redemption, Admission]{code: 6, name: "REDEEM", limit: brief, open: true}
	Recover  = Method[None, Admission]{code: 7, name: "RECOVER", limit: brief, open: true}
	CallBack = Method[chord.Peer, None]{code: 8, name: "CALLBACK", limit: brief}
)

// Requests about records.
var (
	PutRecord    = routed[Record, Receipt](16, "PUTRECORD", 32)
	GetRecord    = routed[Key, Found](17, "GETRECORD", 16)
	Delete       = routed[Record, Receipt](18, "DELETE", 1024)
	Replicate    = Method[[]Record, None]{code: 19, name: "REPLICATE", limit: brief}
	ReadReplica  = Method[[]Key, [][]Record]{code: 20, name: "READREPLICA", limit: brief}
	CompareSpan  = Method[SpanSum, Buckets]{code: 21, name: "COMPARE", limit: brief}
	ListStamps   = Method[StampQuery, StampPage]{code: 22, name: "STAMPS", limit: brief}
	FetchRecords = Method[SlotQuery, []Record]{code: 23, name: "FETCHRECORDS", limit: brief}
	ListPairs    = Method[None, PairList]{code: 24, name: "PAIRS", limit: brief}
)

// Requests about chunks.
var (
	PutChunk     = routed[Placement, Placement](32, "PUTCHUNK", 16)
	PutChunkWalk = Method[Walk[Placement], Placement]{code: 33, name: "PUTCHUNK", limit: brief}
	GetChunk     = routed[Search, Location](34, "GETCHUNK", 256)
	GetChunkWalk = Method[Walk[[]Search], []Location]{code: 35, name: "GETCHUNK", limit: brief}
	CountChunk   = routed[Key, Count](36, "COUNTCHUNK", 8192)
	Stored       = routed[Receipted, Verdict](37, "STORED", 256)
	Removed      = routed[Removal, None](38, "REMOVED", 4096)
	Store        = Method[Upload, Uploaded]{code: 39, name: "STORE", lane: bulkLane, limit: transfer}
	Chunk        = Method[Range, Body]{code: 40, name: "CHUNK", lane: bulkLane, limit: transfer}
	Have         = Method[Question, Answers]{code: 41, name: "HAVE", limit: transfer}
	Bury         = Method[[]Record, None]{code: 42, name: "DELETE", limit: brief}
	Announce     = Method[Announcement, AnnounceReply]{code: 43, name: "ANNOUNCE", limit: brief}
	Claim        = Method[Claims, []Verdict]{code: 44, name: "CLAIM", limit: brief}
	Repair       = Method[Order, []Holding]{code: 45, name: "REPAIR", limit: transfer}
	Release      = Method[Order, None]{code: 46, name: "RELEASE", limit: transfer}
	Inventory    = Method[InventoryQuery, InventoryPage]{code: 47, name: "INVENTORY", limit: brief}
	RepairNow    = routed[Key, Count](49, "REPAIRNOW", 8192)

	// StoredNext tells a holder's predecessor of new bodies. Only peers of the first release send it.
	StoredNext = Method[[]Item, None]{code: 48, name: "STORED", limit: brief}
)
