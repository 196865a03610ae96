package state

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// stampSize is the size of the sum and the number of copies, which precede each stored record.
	stampSize = len(protocol.Sum{}) + 1
	// mergeWeight bounds the bytes of pages that one commit of records dirties.
	mergeWeight = 8 << 20
	// rosterWrite lets the roster's records, which are few and small, onto a disk that takes no others. A holder that
	// could not store a proposal would hold up every revocation that needs its answer.
	rosterWrite = ordinaryWrite + ballastStep
)

// Records stores signed records, and keeps in each slot the one that supersedes the others. The
// roster has a table of its own, apart from the ring's records. Changes are synced before they
// return. Records checks no signature: the caller must. It has no lock beyond those of state.db.
type Records struct {
	store      *store
	merges     groupCommit[*mergeJob]
	generation atomic.Uint64
}

// encodedRecord is a record with the key and value under which it would be stored.
type encodedRecord struct {
	record     protocol.Record
	key, value []byte
}

type mergeJob struct {
	records []encodedRecord
	changed []protocol.Record
	err     error
}

func newRecords(s *store) *Records {
	r := &Records{store: s}
	r.merges.limit, r.merges.commit = mergeWeight, r.commit
	r.generation.Store(1)
	return r
}

func tableOf(roster bool) tableName {
	if roster {
		return rosterTable
	}
	return recordsTable
}

func slotKey(s protocol.Slot) []byte { return slices.Concat(s.Key[:], s.Tag[:]) }

func decodeRecord(value []byte) (protocol.Record, error) {
	var rec protocol.Record
	if err := rec.UnmarshalBinary(value[min(stampSize, len(value)):]); err != nil {
		return rec, fmt.Errorf("cannot read a stored record: %w", err)
	}
	return rec, nil
}

func encodeRecord(rec protocol.Record) (encodedRecord, error) {
	b, err := rec.MarshalBinary()
	if err == nil {
		// One record that cannot be read back would fail every walk over it.
		err = new(protocol.Record).UnmarshalBinary(b)
	}
	if err != nil {
		return encodedRecord{}, fmt.Errorf("cannot store a record: %w", err)
	}
	sum := rec.Sum()
	return encodedRecord{rec, slotKey(rec.Slot()), slices.Concat(sum[:], []byte{rec.Copies}, b)}, nil
}

// wins reports whether o is to replace the record that tbl has in its slot.
func (o encodedRecord) wins(tbl *table) bool {
	value := tbl.get(o.key)
	if value == nil {
		return true
	}
	if bytes.HasPrefix(value, o.value[:stampSize]) {
		return false
	}
	old, err := decodeRecord(value)
	return err != nil || o.record.Supersedes(old)
}

// Merge keeps each record that is new or supersedes the one in its slot, and
// returns those once they are synced. Very many go in several commits; after
// an error, changed has the ones that were kept.
func (r *Records) Merge(recs ...protocol.Record) (changed []protocol.Record, err error) {
	encoded := make([]encodedRecord, len(recs))
	for i, rec := range recs {
		if encoded[i], err = encodeRecord(rec); err != nil {
			return nil, err
		}
	}
	// In key order, a commit touches the fewest pages.
	slices.SortStableFunc(encoded, func(a, b encodedRecord) int { return bytes.Compare(a.key, b.key) })
	for len(encoded) > 0 {
		n, weight := 0, int64(0)
		for step := min(r.store.keysPerCommit(), len(encoded)); n < step && weight < mergeWeight; n++ {
			weight += int64(len(encoded[n].value) + pageSize)
		}
		job := &mergeJob{records: encoded[:n]}
		if r.merges.do(job, weight); job.err != nil {
			return changed, job.err
		}
		changed, encoded = append(changed, job.changed...), encoded[n:]
	}
	return changed, nil
}

func (r *Records) commit(jobs []*mergeJob) {
	wrote, allowed := false, rosterWrite
	for _, job := range jobs {
		if slices.ContainsFunc(job.records, func(o encodedRecord) bool { return !o.record.Everywhere() }) {
			allowed = ordinaryWrite
		}
	}
	err := r.store.update(allowed, func(t *txn) {
		tables := map[bool]*table{false: t.table(recordsTable), true: t.table(rosterTable)}
		for _, job := range jobs {
			job.changed = nil
			for _, o := range job.records {
				if tbl := tables[o.record.Everywhere()]; o.wins(tbl) {
					tbl.put(o.key, o.value)
					job.changed = append(job.changed, o.record)
				}
			}
		}
		wrote = t.changed
	})
	if errors.Is(err, ErrNoRoom) && len(jobs) > 1 {
		// Committed one by one, each job may fit in the pages that the one before has freed.
		for i := range jobs {
			r.commit(jobs[i : i+1])
		}
		return
	}
	if err == nil && wrote {
		r.generation.Add(1)
	}
	for _, job := range jobs {
		job.err = err
	}
}

// At gives the ring's records at one key. The roster is not among them.
func (r *Records) At(key chord.ID) (recs []protocol.Record, err error) {
	err = r.store.view(func(t *txn) {
		for slot, value := range t.table(recordsTable).from(key[:]) {
			if !bytes.HasPrefix(slot, key[:]) {
				break
			}
			rec, err := decodeRecord(value)
			if err != nil {
				t.fail(err)
				return
			}
			recs = append(recs, rec)
		}
	})
	if err != nil {
		return nil, err
	}
	return recs, nil
}

// Fetch gives the records in the slots, in that order, passing over empty slots.
func (r *Records) Fetch(roster bool, slots []protocol.Slot) (recs []protocol.Record, err error) {
	err = r.store.view(func(t *txn) {
		tbl := t.table(tableOf(roster))
		for _, slot := range slots {
			if value := tbl.get(slotKey(slot)); value != nil {
				rec, err := decodeRecord(value)
				if err != nil {
					t.fail(err)
					return
				}
				recs = append(recs, rec)
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return recs, nil
}

func (r *Records) walk(span protocol.Span, keep int, visit func(key, value []byte) bool) error {
	ranges := []keyRange{{}}
	if !span.Roster {
		ranges = arcRanges(span.From, span.To)
	}
	for _, keys := range ranges {
		if more, err := r.store.walk(tableOf(span.Roster), keys, keep, visit); !more {
			return err
		}
	}
	return nil
}

// Stamps visits the span in ring order, until each returns false, and decodes
// no record. A span of the roster is all of it, whatever its arc.
func (r *Records) Stamps(span protocol.Span, each func(s protocol.Stamp, copies uint8) bool) error {
	return r.walk(span, stampSize, func(key, value []byte) bool {
		var s protocol.Stamp
		copy(s.Slot.Tag[:], key[copy(s.Slot.Key[:], key):])
		return each(s, value[copy(s.Sum[:], value)])
	})
}

// Each visits the span's records in the order of Stamps, until each returns false.
func (r *Records) Each(span protocol.Span, each func(protocol.Record) bool) error {
	var decodeErr error
	err := r.walk(span, wholeValues, func(_, value []byte) bool {
		var rec protocol.Record
		rec, decodeErr = decodeRecord(value)
		return decodeErr == nil && each(rec)
	})
	return errors.Join(err, decodeErr)
}

// Remove forgets records, of the ring or the roster, whose sum still matches:
// a newer record that arrived meanwhile stays.
func (r *Records) Remove(stamps ...protocol.Stamp) error {
	stamps = slices.Clone(stamps)
	slices.SortFunc(stamps, func(a, b protocol.Stamp) int { return a.Slot.Key.Compare(b.Slot.Key) })
	for batch := range slices.Chunk(stamps, r.store.keysPerCommit()) {
		wrote := false
		err := r.store.update(freeingWrite, func(t *txn) {
			for _, tbl := range []*table{t.table(recordsTable), t.table(rosterTable)} {
				for _, s := range batch {
					if key := slotKey(s.Slot); bytes.HasPrefix(tbl.get(key), s.Sum[:]) {
						tbl.delete(key)
					}
				}
			}
			wrote = t.changed
		})
		if err != nil {
			return err
		}
		if wrote {
			r.generation.Add(1)
		}
	}
	return nil
}

// Generation is never 0, and changes after every change to the records. It
// starts afresh at Open.
func (r *Records) Generation() uint64 { return r.generation.Load() }
