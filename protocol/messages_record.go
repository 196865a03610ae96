package protocol

import "github.com/ringvault/ringvault/chord"

// RingKey implements Keyed.
func (r Record) RingKey() chord.ID { return r.Slot().Key }

// Receipt says who has a record, or a later one in its slot, on disk.
type Receipt struct {
	Members []MemberID `cbor:"1,keyasint"`
	// Missed counts the replicas that did not take it.
	Missed int `cbor:"2,keyasint,omitempty"`
}

// Found holds the records at one key, merged over its replicas.
type Found struct {
	Records []Record `cbor:"1,keyasint,omitempty"`
	// Answered counts the peers that looked, and Missed those that could not.
	Answered int `cbor:"2,keyasint"`
	Missed   int `cbor:"3,keyasint,omitempty"`
}

// SpanSum asks whether the receiver has the same records in a span.
type SpanSum struct {
	Span Span `cbor:"1,keyasint"`
	Sum  Sum  `cbor:"2,keyasint"`
	// MinCopies leaves out records that ask for fewer copies.
	MinCopies uint8 `cbor:"3,keyasint,omitempty"`
}

// Buckets answers a comparison of digests. It is empty if they agreed, or has
// the 256 sums of a Tally.
type Buckets []Sum

// StampQuery asks for the stamps of a span that fall in some buckets.
type StampQuery struct {
	Span      Span      `cbor:"1,keyasint"`
	Buckets   BucketSet `cbor:"2,keyasint"`
	MinCopies uint8     `cbor:"3,keyasint,omitempty"`
}

// StampPage answers a StampQuery.
type StampPage struct {
	Stamps []Stamp `cbor:"1,keyasint"`
	// Cut says that there are more: ask for fewer buckets.
	Cut bool `cbor:"2,keyasint,omitempty"`
}

// SlotQuery asks for records by their slots. The answer may stop early, to keep within the size limit.
type SlotQuery struct {
	Roster bool   `cbor:"1,keyasint,omitempty"`
	Slots  []Slot `cbor:"2,keyasint"`
}

// PairList has the first keys of the pairs that a peer stores, and the number of all its pairs.
type PairList struct {
	Names [][]byte `cbor:"1,keyasint"`
	Count int      `cbor:"2,keyasint"`
}
