package filetree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// readAttempts is how often a file that keeps changing is read.
const readAttempts = 3

// readError is a failure to read one file, which only leaves that file out. Any other error ends
// the backup.
type readError struct{ err error }

func (e *readError) Error() string { return e.err.Error() }
func (e *readError) Unwrap() error { return e.err }

// smallBuffer holds a file that is too short to be cut.
type smallBuffer [chunker.MinPiece]byte

// reader turns the files of one backup into pieces, and puts them in the sink. It owns the cutter
// and the buffers, which bounds the memory. It is safe for concurrent use.
type reader struct {
	sink      snapshot.Sink
	keys      *chunker.Keys
	tracker   *tracker
	bytesRead atomic.Int64

	// putSlots is a semaphore for the calls of Put.
	putSlots chan struct{}
	// cutter and buffers are pools, whose members are nil until first used. One
	// cutter is enough, for cutting is much faster than sealing.
	cutter  chan *chunker.Cutter
	buffers chan []byte
}

func newReader(sink snapshot.Sink, keys *chunker.Keys, workers int, t *tracker) *reader {
	r := &reader{
		sink: sink, keys: keys, tracker: t, putSlots: make(chan struct{}, workers),
		cutter: make(chan *chunker.Cutter, 1), buffers: make(chan []byte, workers+2),
	}
	r.cutter <- nil
	for range cap(r.buffers) {
		r.buffers <- nil
	}
	return r
}

func (r *reader) put(ctx context.Context, data []byte) (snapshot.Extent, error) {
	if err := send(ctx, r.putSlots, struct{}{}); err != nil {
		return snapshot.Extent{}, err
	}
	defer func() { <-r.putSlots }()
	id, err := r.sink.Put(ctx, snapshot.Data, data)
	return snapshot.Extent{Kind: snapshot.Bytes, Length: int64(len(data)), ID: id}, err
}

// file fills in e from the file that is now at this place.
func (r *reader) file(ctx context.Context, at location, e *snapshot.Entry, buffer *smallBuffer) (err error) {
	if at.open, err = at.dir.open(at.name); err != nil {
		return &readError{err}
	}
	defer func() {
		if closeErr := at.open.close(); err == nil && closeErr != nil {
			err = &readError{closeErr}
		}
	}()
	before, err := at.open.stat()
	if err != nil {
		return &readError{err}
	}
	if before.entry.Type != snapshot.File {
		return &readError{errors.New("it stopped being a file during the backup")}
	}
	volume := e.Origin.Volume
	for attempt := 1; ; attempt++ {
		*e = before.entry
		e.Origin.Volume = volume
		var xattrErr error
		e.Xattrs, xattrErr = readXattrs(at)
		if e.Content, e.Size, err = r.content(ctx, at.open, before, buffer); err != nil {
			return err
		}
		after, err := at.open.stat()
		if err != nil {
			return &readError{err}
		}
		steady := unchanged(&before.entry, &after.entry)
		if !steady && attempt < readAttempts {
			r.tracker.bytes.Add(-e.Size)
			before = after
			continue
		}
		if !steady {
			// Without an origin, the file is read again by the next backup and is no hard link.
			e.Origin = snapshot.Origin{}
			r.tracker.problem(at.path(), errors.New("it kept changing while it was read, so what is stored may be inconsistent"))
		}
		if xattrErr != nil {
			e.Origin.ChangeSecond = 0
			r.tracker.problem(at.path(), xattrErr)
		}
		return nil
	}
}

func (r *reader) content(ctx context.Context, f *file, st status, buffer *smallBuffer) ([]snapshot.Extent, int64, error) {
	size := st.entry.Size
	if size >= int64(len(buffer)) || st.sparse {
		return r.cut(ctx, func(c *fileCutter) error { return c.file(ctx, f, st) })
	}
	// Files such as those of /proc claim to be empty, and are not.
	n := 0
	for n < len(buffer) && (size == 0 || int64(n) < size) {
		more, err := f.readSome(buffer[n:], int64(n))
		if err != nil {
			return nil, 0, &readError{err}
		} else if more == 0 {
			break
		}
		n += more
	}
	if n == 0 {
		return nil, 0, nil
	}
	if n == len(buffer) && size == 0 {
		return r.cut(ctx, func(c *fileCutter) error { return c.unsized(ctx, f) })
	}
	x, err := r.put(ctx, buffer[:n])
	r.count(x.Length)
	return []snapshot.Extent{x}, x.Length, err
}

func (r *reader) count(n int64) {
	r.bytesRead.Add(n)
	r.tracker.bytes.Add(n)
}

func (r *reader) stream(ctx context.Context, from io.Reader) ([]snapshot.Extent, int64, error) {
	content, size, err := r.cut(ctx, func(c *fileCutter) error { return c.data(ctx, from) })
	if _, ok := errors.AsType[*readError](err); ok {
		err = fmt.Errorf("cannot read the stream to back up: %w", err)
	}
	return content, size, err
}

// readXattrs gives the attributes that it can read, also with an error.
func readXattrs(at location) (list []snapshot.Xattr, err error) {
	names, err := at.xattrNames()
	if err != nil {
		return nil, fmt.Errorf("cannot list its extended attributes: %w", err)
	}
	slices.Sort(names)
	room := snapshot.MaxXattrs
	for _, name := range slices.Compact(names) {
		value, failure := at.xattr(name)
		if failure == nil && len(name)+len(value) > room {
			failure = fmt.Errorf("together they may take %d bytes", snapshot.MaxXattrs)
		}
		if failure != nil {
			err = fmt.Errorf("stored without the extended attribute %q: %w", name, failure)
			continue
		}
		list, room = append(list, snapshot.Xattr{Name: name, Value: value}), room-len(name)-len(value)
	}
	return list, err
}
