// Package digest finds where two peers' sets differ without sending the sets. Replicas use it for their records,
// holders and responsible peers for bodies, and each peer for the list of its successor's chunks. While the sets are
// equal, a comparison costs one small message and no read of the disk.
package digest

import "github.com/ringvault/ringvault/protocol"

// Compare sends the total of mine through ask. If the other side answers with its 256 sums, exchange gets the buckets
// that differ. When exchange reports that they hold too much for one message, it is called again for each half.
func Compare(mine *protocol.Tally, ask func(protocol.Sum) (protocol.Buckets, error), exchange func(protocol.BucketSet) (tooMuch bool, err error)) error {
	theirs, err := ask(mine.Total())
	if err != nil || len(theirs) == 0 {
		return err
	}
	for pending := []protocol.BucketSet{mine.Differing(theirs)}; len(pending) > 0; pending = pending[1:] {
		tooMuch, err := exchange(pending[0])
		if err != nil {
			return err
		}
		if tooMuch && pending[0].Len() > 1 {
			halves := pending[0].Halves()
			pending = append(pending, halves[:]...)
		}
	}
	return nil
}
