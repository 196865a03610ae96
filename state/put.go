package state

import (
	"errors"
	"fmt"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// commitBytes bounds the frames of one commit, all of which bbolt copies to the heap.
const commitBytes = 16 << 20

type putJob struct {
	pendingFrame
	id     chord.ID
	extent int64

	fresh bool
	err   error
}

// Put stores a body that the caller has checked against d, and returns once it
// is synced. Concurrent calls share commits. It keeps no reference to body.
//
// If a good copy of that shard is held already, nothing changes and fresh is
// false. A bad one is replaced, and then fresh is true. The errors to expect
// are ErrNoRoom and ErrOtherShard.
func (c *Chunks) Put(d protocol.Descriptor, shard protocol.Shard, body []byte, s protocol.Standing) (fresh bool, err error) {
	form, err := d.MarshalBinary()
	if err == nil {
		err = new(protocol.Descriptor).UnmarshalBinary(form)
	}
	if err != nil {
		return false, fmt.Errorf("cannot store a chunk: %w", err)
	}
	if len(body) != d.BodyLength() || int(shard) >= d.Degree.Distinct() {
		return false, fmt.Errorf("cannot store %d bytes as shard %d: %w", len(body), shard, protocol.ErrWrongBody)
	}
	job := &putJob{
		pendingFrame: pendingFrame{label{descriptor: d, shard: shard, standing: s}, body},
		id:           d.ID(), extent: extent(labelSize(len(form), len(body)), len(body)),
	}
	err = c.withCopy(job.id, true, func(e entry) error {
		if e.Shard != shard {
			return ErrOtherShard
		}
		_, _, err := c.readFrame(e, nil)
		return err
	})
	if !errors.Is(err, ErrNotHeld) && !errors.Is(err, ErrDamaged) {
		return false, err
	}
	c.puts.do(job, job.extent)
	return job.fresh, job.err
}

func (c *Chunks) commit(jobs []*putJob) {
	undecided := jobs
	err := c.write(func() error {
		if err := c.index.flushIfFull(ordinaryWrite); err != nil {
			return err
		}
		room, err := c.diskRoom()
		if err != nil {
			return err
		}
		var batch []pendingFrame
		if batch, undecided = c.admit(jobs, room); len(batch) == 0 {
			return nil
		}
		if err := c.store.ballast.resize(fullBallast); err != nil {
			return err
		}
		entries, err := c.files.append(batch)
		if err == nil {
			c.index.add(entries)
		}
		return err
	})
	if diskFull(err) && !errors.Is(err, ErrNoRoom) {
		err = fmt.Errorf("%w: %w", ErrNoRoom, err)
	}
	if err != nil {
		for _, job := range undecided {
			job.fresh, job.err = false, err
		}
	}
}

// admit decides each job. It sets the outcome of those that need no write or do not fit, and
// returns the frames to write and the jobs whose outcome depends on that write.
func (c *Chunks) admit(jobs []*putJob, diskRoom int64) (batch []pendingFrame, waiting []*putJob) {
	used, capacity := c.Used(), c.capacity.Load()
	admitted := map[chord.ID]protocol.Shard{}
	for _, job := range jobs {
		size := int64(len(job.body))
		e, held, err := c.index.get(job.id)
		shard, duplicate := admitted[job.id]
		switch {
		case err != nil:
			job.err = err
		case held && e.Shard != job.label.shard, duplicate && shard != job.label.shard:
			job.err = ErrOtherShard
		case held:
		case duplicate:
			waiting = append(waiting, job)
		case capacity >= 0 && used+size > capacity:
			job.err = fmt.Errorf("%w: %d of the %d bytes lent are in use", ErrNoRoom, used, capacity)
		case job.extent > diskRoom:
			job.err = fmt.Errorf("%w: the disk is full", ErrNoRoom)
		default:
			used, diskRoom = used+size, diskRoom-job.extent
			admitted[job.id], job.fresh = job.label.shard, true
			batch, waiting = append(batch, job.pendingFrame), append(waiting, job)
		}
	}
	return batch, waiting
}
