package state

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// diskSlack allows for the pages that a commit writes besides its frames.
const diskSlack = 256 << 10

// Copy is the body, whole or a shard, that is held of one chunk.
type Copy struct {
	ID     chord.ID
	File   protocol.FileID
	Number uint32
	Degree protocol.Degree
	Shard  protocol.Shard
	// Size is the length of the body.
	Size     uint32
	Standing protocol.Standing
}

// Chunks stores the bodies that this peer holds for other members, at most one of each chunk. It
// owns the chunk files and their index. Changes are synced before they return, and a copy that
// proves damaged is dropped.
//
// Writers take turns under one mutex. Reads take it only to confirm damage.
type Chunks struct {
	store          *store
	reserve        int64
	capacity       atomic.Int64
	puts           groupCommit[*putJob]
	compacting     chan struct{} // admits one Compact
	dropStaleHints func() error

	writing sync.Mutex // admits one writer to index and files, and guards closed
	index   *chunkIndex
	files   *chunkFiles
	closed  bool
}

func loadChunks(s *store, folder chunkFolder, opts Options, dropStaleHints func() error) (*Chunks, error) {
	index, err := loadChunkIndex(s)
	if err != nil {
		return nil, err
	}
	c := &Chunks{
		store: s, reserve: max(0, opts.Reserve), compacting: make(chan struct{}, 1), dropStaleHints: dropStaleHints,
		index: index, files: &chunkFiles{folder: folder, index: index, log: opts.Log},
	}
	c.capacity.Store(-1)
	c.puts.limit, c.puts.commit = commitBytes, c.commit
	if err := c.files.recover(s.info.ModTime()); err != nil {
		return nil, err
	}
	return c, c.fillBallast()
}

func (c *Chunks) close() error {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.closed = true
	return errors.Join(c.files.finishNewest(), c.index.commit(freeingWrite, nil, nil))
}

// write runs fn with the writer's lock held, unless the storage is closed or out of use.
func (c *Chunks) write(fn func() error) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.closed {
		return errClosed
	}
	if err := c.store.healthy(); err != nil {
		return err
	}
	return fn()
}

func (c *Chunks) fillBallast() error {
	if len(c.index.rows) == 0 {
		return c.store.ballast.resize(idleBallast)
	}
	return c.store.ballast.resize(fullBallast)
}

// SetCapacity limits Used for the Puts that follow; negative is unlimited, as
// after Open. It waits for the commit in progress, and drops nothing.
func (c *Chunks) SetCapacity(bytes int64) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.capacity.Store(bytes)
}

// Used is the sum of the bodies' lengths.
func (c *Chunks) Used() int64 { return c.index.used.Load() }

// Count is the number of copies.
func (c *Chunks) Count() int { return int(c.index.count.Load()) }

// Generation is never 0, and changes after any Copy comes, goes or changes. It
// starts afresh at Open.
func (c *Chunks) Generation() uint64 { return c.index.generation.Load() }

// Room is how many more bytes can be taken, by the capacity and by the disk
// less the reserve. It is 0 if the storage is out of order.
func (c *Chunks) Room() int64 {
	if c.store.healthy() != nil {
		return 0
	}
	room, err := c.diskRoom()
	if err != nil {
		c.store.log.Warn("cannot tell how full the disk is", "error", err)
		return 0
	}
	if capacity := c.capacity.Load(); capacity >= 0 {
		room = min(room, capacity-c.Used())
	}
	return max(0, room)
}

// diskRoom is the disk space that new frames may take. It sets aside what the ballast is short of
// its full size, so that no body is accepted without the space to compact it away again.
func (c *Chunks) diskRoom() (int64, error) {
	free, err := diskFree(c.store.dir)
	if err != nil {
		return 0, err
	}
	ballast, err := c.store.ballast.size()
	return max(0, free-c.reserve) - (fullBallast - ballast) - diskSlack, err
}

// Get gives the copy of a chunk, and whether one is held.
func (c *Chunks) Get(id chord.ID) (Copy, bool, error) {
	e, held, err := c.index.get(id)
	if err != nil {
		return Copy{}, false, err
	}
	return e.Copy, held, nil
}

// Scan visits the copies on the arc (from, to] in ring order, until each
// returns false. If from is to, that is the whole ring. Copies that come or go
// meanwhile may be visited or not; all others are visited once.
func (c *Chunks) Scan(from, to chord.ID, each func(Copy) bool) error {
	for _, keys := range arcRanges(from, to) {
		if more, err := c.index.scan(keys, func(e entry) bool { return each(e.Copy) }); !more {
			return err
		}
	}
	return nil
}

// SetStandings stores the standings of copies, passing over chunks that are not held. It writes
// nothing if nothing changes.
func (c *Chunks) SetStandings(standings map[chord.ID]protocol.Standing) error {
	return c.inBatches(slices.Collect(maps.Keys(standings)), func(entries []entry) error {
		entries = slices.DeleteFunc(entries, func(e entry) bool { return e.Standing == standings[e.ID] })
		if len(entries) == 0 {
			return nil
		}
		next := slices.Clone(entries)
		for i := range next {
			next[i].Standing = standings[next[i].ID]
		}
		return c.index.commit(ordinaryWrite, entries, next)
	})
}

// Drop gives up copies, passing over chunks that are not held. Their space
// returns to the file system at a Compact. Very many go in several commits.
func (c *Chunks) Drop(ids ...chord.ID) error { return c.inBatches(slices.Clone(ids), c.files.drop) }

// inBatches calls change with the entries of ids, as many at a time as one commit should take. It
// sorts ids in place, because neighbouring keys share pages of state.db.
func (c *Chunks) inBatches(ids []chord.ID, change func([]entry) error) error {
	slices.SortFunc(ids, chord.ID.Compare)
	for batch := range slices.Chunk(slices.Compact(ids), c.store.keysPerCommit()) {
		err := c.write(func() error {
			entries, err := c.index.getAll(batch)
			if err != nil {
				return err
			}
			return change(entries)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
