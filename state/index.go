package state

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Serial is a short name for one of the owner's chunks. Serials rise from 1,
// and none is used twice unless state.db is rebuilt.
type Serial uint32

// Stage is how far one of the owner's chunks has come.
type Stage uint8

// The stages of a chunk.
const (
	// Journalled chunks are about to be sent, and may be on some holders.
	Journalled Stage = iota
	_                // the numbers are stored, and 1 is not used
	// Catalogued chunks are known to the catalogue.
	Catalogued
	// Doomed chunks were being deleted by the first release.
	Doomed
)

// OwnChunk is what the owner remembers of one of its chunks. The index sets Serial and Pieces, and
// stores the other fields as they are given.
type OwnChunk struct {
	Serial              Serial
	ID                  chord.ID
	Degree              protocol.Degree
	Length, TableLength uint32
	Stage               Stage
	// Tree marks a chunk of a snapshot's tree, not of file content.
	Tree      bool
	Perceived uint8
	// Pieces counts the pieces that the index has for the chunk.
	Pieces uint32
}

const ownChunkSize = 32 + 3*4 + 6

func (c OwnChunk) encode() []byte {
	b := append(make([]byte, 0, ownChunkSize), c.ID[:]...)
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, c.Length), c.TableLength), c.Pieces)
	return append(b, c.Degree.Data, c.Degree.Parity, byte(c.Stage), 0 /* unused */, flagByte(c.Tree), c.Perceived)
}

func decodeOwnChunk(key, b []byte) OwnChunk {
	return OwnChunk{
		Serial: Serial(be.Uint32(key)), ID: chord.ID(b),
		Length: be.Uint32(b[32:]), TableLength: be.Uint32(b[36:]), Pieces: be.Uint32(b[40:]),
		Degree: protocol.Degree{Data: b[44], Parity: b[45]},
		Stage:  Stage(b[46]), Tree: b[48] != 0, Perceived: b[49],
	}
}

func (s Serial) key() []byte { return key32(uint32(s)) }

// addWeight bounds the pieces in one commit of Add. Each chunk counts as 8 more.
const addWeight = 64 << 10

// Index records which chunks the owner has made and which pieces each holds, so that a backup can
// reuse a piece and a restore can find it. The chunks are all in memory as well as on disk; the
// pieces are read from disk. Writes are synced before they return or show in a read of chunks.
//
// Writers take turns under writing, and take mu only to publish a commit, so readers of chunks
// never wait for the disk.
type Index struct {
	store *store
	adds  groupCommit[*addJob]

	writing sync.Mutex // admits one writer, and guards last and changes to lookup
	last    Serial
	lookup  lookup

	mu     sync.RWMutex // guards chunks and byID, which change under writing only
	chunks []OwnChunk   // by serial
	byID   map[chord.ID]Serial
}

type addJob struct {
	chunk       OwnChunk
	pieces      []Piece
	serial      Serial
	storePieces bool // the chunk had no pieces, and this job brings some
	err         error
}

func loadIndex(s *store) (*Index, error) {
	x := &Index{store: s, byID: map[chord.ID]Serial{}}
	x.adds.limit, x.adds.commit = addWeight, x.commit
	err := s.view(func(t *txn) {
		if last := t.table(metaTable).get(serialKey); last != nil {
			x.last = Serial(be.Uint32(last))
		}
		var pieces int
		for key, value := range t.table(ownTable).from(nil) {
			c := decodeOwnChunk(key, value)
			x.chunks, x.byID[c.ID] = append(x.chunks, c), c.Serial
			pieces += int(c.Pieces)
		}
		x.lookup.load(t, pieces)
	})
	return x, err
}

// Add notes a chunk and its pieces, and gives its serial. A known ID keeps its
// serial and all else, but gains the pieces if it had none.
func (x *Index) Add(c OwnChunk, pieces []Piece) (Serial, error) {
	if len(pieces) > maxPieces {
		return 0, fmt.Errorf("cannot index a chunk of %d pieces: the limit is %d", len(pieces), maxPieces)
	}
	job := &addJob{chunk: c, pieces: pieces}
	if x.adds.do(job, int64(len(pieces)+8)); job.err != nil {
		return 0, job.err
	}
	return job.serial, nil
}

// AddAll is Add for many chunks without pieces. Very many go in several commits.
func (x *Index) AddAll(cs []OwnChunk) error {
	for batch := range slices.Chunk(cs, addWeight/8) {
		jobs := make([]*addJob, len(batch))
		for i, c := range batch {
			jobs[i] = &addJob{chunk: c}
		}
		if x.commit(jobs); jobs[0].err != nil {
			return jobs[0].err
		}
	}
	return nil
}

func (x *Index) commit(jobs []*addJob) {
	x.writing.Lock()
	defer x.writing.Unlock()
	err := x.add(jobs)
	for _, job := range jobs {
		job.err = err
	}
}

func (x *Index) add(jobs []*addJob) error {
	// The merge comes first, so that the memtable does not grow past its bound while merges fail.
	if x.lookup.full() {
		if err := x.lookup.merge(x.store, x.known); err != nil {
			return err
		}
	}
	changed, last, err := x.assign(jobs)
	if err != nil {
		return err
	}
	err = x.store.update(ordinaryWrite, func(t *txn) {
		own := t.table(ownTable)
		for _, c := range changed {
			own.putLast(c.Serial.key(), c.encode())
		}
		for _, job := range jobs {
			if job.storePieces {
				putPieces(t, job.serial, job.pieces)
			}
		}
		if last != x.last {
			t.table(metaTable).put(serialKey, last.key())
		}
	})
	if err != nil {
		return err
	}
	x.last = last
	x.remember(changed)
	for _, job := range jobs {
		if job.storePieces {
			x.lookup.add(job.serial, job.pieces)
		}
	}
	return nil
}

// assign gives each job its serial, and returns the rows to write.
func (x *Index) assign(jobs []*addJob) (changed []OwnChunk, last Serial, err error) {
	last = x.last
	rows := map[chord.ID]OwnChunk{}
	for _, job := range jobs {
		c, known := rows[job.chunk.ID]
		if !known {
			c, known = x.ByID(job.chunk.ID)
		}
		if !known {
			if last == math.MaxUint32 {
				return nil, 0, errors.New("the index has used up its serials")
			}
			last++
			c = job.chunk
			c.Serial, c.Pieces = last, 0
		}
		job.serial, job.storePieces = c.Serial, c.Pieces == 0 && len(job.pieces) > 0
		if job.storePieces {
			c.Pieces = uint32(len(job.pieces))
		}
		if !known || job.storePieces {
			rows[c.ID], changed = c, append(changed, c)
		}
	}
	return changed, last, nil
}

// find gives the position of a serial in chunks. The caller holds mu or writing.
func (x *Index) find(s Serial) (int, bool) {
	n := int64(len(x.chunks))
	if n == 0 {
		return 0, false
	}
	// Serials are consecutive but for removed chunks, so the distance of s from the first and the
	// last serial narrows the search.
	high := min(max(int64(s)-int64(x.chunks[0].Serial)+1, 0), n)
	low := min(max(n-1-int64(x.chunks[n-1].Serial)+int64(s), 0), high)
	i, ok := slices.BinarySearchFunc(x.chunks[low:high], s, func(c OwnChunk, s Serial) int { return cmp.Compare(c.Serial, s) })
	return int(low) + i, ok
}

// known reports whether a chunk has that serial. The caller holds writing.
func (x *Index) known(s Serial) bool {
	_, ok := x.find(s)
	return ok
}

// remember publishes committed rows. Rows of new chunks must come in order of serial.
func (x *Index) remember(rows []OwnChunk) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, c := range rows {
		if i, ok := x.find(c.Serial); ok {
			x.chunks[i] = c
		} else {
			x.chunks, x.byID[c.ID] = append(x.chunks, c), c.Serial
		}
	}
}

// Update lets change set the Stage and Perceived of each serials[i] that is
// known, and stores all in one commit, or nothing if nothing changed. Changes
// to other fields are not kept. Other writers of the index wait meanwhile, so
// change may read the index but not write to it.
func (x *Index) Update(serials []Serial, change func(i int, c *OwnChunk)) error {
	x.writing.Lock()
	defer x.writing.Unlock()
	var rows []OwnChunk
	rowOf := map[Serial]int{}
	var c OwnChunk
	for i, s := range serials {
		old, known := x.Chunk(s)
		if !known {
			continue
		}
		row, again := rowOf[s]
		if again {
			old = rows[row]
		}
		c = old
		if change(i, &c); c.Stage == old.Stage && c.Perceived == old.Perceived {
			continue
		}
		if !again {
			row, rows = len(rows), append(rows, old)
			rowOf[s] = row
		}
		rows[row].Stage, rows[row].Perceived = c.Stage, c.Perceived
	}
	if len(rows) == 0 {
		return nil
	}
	err := x.store.update(ordinaryWrite, func(t *txn) {
		own := t.table(ownTable)
		for _, c := range rows {
			own.putLast(c.Serial.key(), c.encode())
		}
	})
	if err == nil {
		x.remember(rows)
	}
	return err
}

// Remove forgets chunks and their pieces, passing over unknown serials. Very
// many go in several commits.
func (x *Index) Remove(serials ...Serial) error {
	x.writing.Lock()
	defer x.writing.Unlock()
	serials = slices.Compact(slices.Sorted(slices.Values(serials)))
	for len(serials) > 0 {
		gone, pieces := map[Serial]OwnChunk{}, 0
		for step := x.store.keysPerCommit(); len(serials) > 0 && len(gone) < step && pieces < 4*addWeight; serials = serials[1:] {
			if c, ok := x.Chunk(serials[0]); ok {
				gone[c.Serial] = c
				pieces += int(c.Pieces)
			}
		}
		err := x.store.update(freeingWrite, func(t *txn) {
			own := t.table(ownTable)
			for s := range gone {
				own.delete(s.key())
				deletePieces(t, s)
			}
		})
		if err != nil {
			return err
		}
		x.forget(gone)
		x.lookup.markStale(pieces)
	}
	if x.lookup.mostlyStale() {
		return x.mergeIfRoom()
	}
	return nil
}

func (x *Index) forget(gone map[Serial]OwnChunk) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, c := range gone {
		delete(x.byID, c.ID)
	}
	x.chunks = slices.DeleteFunc(x.chunks, func(c OwnChunk) bool {
		_, ok := gone[c.Serial]
		return ok
	})
}

// dropStaleHints clears the lookup table of the pieces of removed chunks.
func (x *Index) dropStaleHints() error {
	x.writing.Lock()
	defer x.writing.Unlock()
	if x.lookup.stale == 0 {
		return nil
	}
	return x.mergeIfRoom()
}

// mergeIfRoom merges only to drop stale hints. That can wait, so a full disk is no error.
func (x *Index) mergeIfRoom() error {
	err := x.lookup.merge(x.store, x.known)
	if errors.Is(err, ErrNoRoom) {
		x.store.log.Warn("the disk has no room to tidy the piece index", "error", err)
		return nil
	}
	return err
}

// Chunk gives the chunk with that serial.
func (x *Index) Chunk(s Serial) (OwnChunk, bool) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if i, ok := x.find(s); ok {
		return x.chunks[i], true
	}
	return OwnChunk{}, false
}

// ByID gives the chunk with that ID.
func (x *Index) ByID(id chord.ID) (OwnChunk, bool) {
	x.mu.RLock()
	s := x.byID[id]
	x.mu.RUnlock()
	return x.Chunk(s)
}

// All gives a copy of every chunk, in order of serial.
func (x *Index) All() []OwnChunk {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return slices.Clone(x.chunks)
}
