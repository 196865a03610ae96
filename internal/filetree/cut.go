package filetree

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/snapshot"
)

const (
	// maxPending bounds how far cutting runs ahead of the slowest Put.
	maxPending = 64
	// maxUnsized ends the reading of a file that claims to be empty and has no end.
	maxUnsized = 256 << 20
)

// fileCutter cuts one file into pieces. It puts them in parallel, and collects their extents in
// order. One goroutine calls its methods.
type fileCutter struct {
	reader  *reader
	cutter  *chunker.Cutter
	content *snapshot.ContentBuilder
	pending []chan putResult
}

type putResult struct {
	extent snapshot.Extent
	err    error
}

// cut lends feed a fileCutter, and gives the extents and the size of what feed has passed to it.
func (r *reader) cut(ctx context.Context, feed func(*fileCutter) error) ([]snapshot.Extent, int64, error) {
	cutter, err := receive(ctx, r.cutter)
	if err != nil {
		return nil, 0, err
	}
	if cutter == nil {
		cutter, err = r.keys.NewCutter()
	}
	c := &fileCutter{reader: r, cutter: cutter, content: snapshot.NewContentBuilder(r.sink)}
	if err == nil {
		err = feed(c)
	}
	// The cutter is returned now, so that the next file is cut while this one's last Puts run.
	r.cutter <- cutter
	for len(c.pending) > 0 {
		// An error of the sink replaces a readError, because it has to end the backup.
		_, fileOnly := errors.AsType[*readError](err)
		if failure := c.take(ctx); failure != nil && (err == nil || fileOnly) {
			err = failure
		}
	}
	if err != nil {
		return nil, 0, err
	}
	return c.content.Finish(ctx)
}

// take adds the oldest pending piece to the content. The wait ends with ctx, because the Put does.
func (c *fileCutter) take(ctx context.Context) error {
	result := <-c.pending[0]
	c.pending = c.pending[1:]
	if result.err != nil {
		return result.err
	}
	return c.content.Add(ctx, result.extent)
}

// queue collects the finished Puts, waits if too many are pending, and gives the channel for the
// next result.
func (c *fileCutter) queue(ctx context.Context) (chan<- putResult, error) {
	for len(c.pending) >= maxPending || len(c.pending) > 0 && len(c.pending[0]) > 0 {
		if err := c.take(ctx); err != nil {
			return nil, err
		}
	}
	result := make(chan putResult, 1)
	c.pending = append(c.pending, result)
	return result, nil
}

func (c *fileCutter) hole(ctx context.Context, length int64) error {
	result, err := c.queue(ctx)
	if err != nil {
		return err
	}
	c.reader.tracker.bytes.Add(length)
	result <- putResult{extent: snapshot.Extent{Kind: snapshot.Hole, Length: length}}
	return nil
}

func (c *fileCutter) data(ctx context.Context, from io.Reader) error {
	r, source := c.reader, &watchedReader{from: from}
	c.cutter.Reset(source)
	for ctx.Err() == nil {
		piece, err := c.cutter.Next()
		switch {
		case source.err != nil:
			return &readError{source.err}
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return &readError{err}
		}
		result, err := c.queue(ctx)
		if err != nil {
			return err
		}
		buffer, err := receive(ctx, r.buffers)
		if err != nil {
			result <- putResult{err: err}
			return err
		}
		if cap(buffer) < len(piece) {
			buffer = make([]byte, 0, min(2*len(piece), chunker.MaxPiece))
		}
		buffer = append(buffer[:0], piece...)
		go func() {
			x, err := r.put(ctx, buffer)
			r.buffers <- buffer
			r.count(x.Length)
			result <- putResult{x, err}
		}()
	}
	return ctx.Err()
}

// file cuts a file's data and holes. It stops at the size in st, or a growing file would never end.
func (c *fileCutter) file(ctx context.Context, f *file, st status) error {
	for offset, size := int64(0), st.entry.Size; offset < size; {
		start, end := offset, size
		if st.sparse {
			start, end = f.nextData(offset, size)
		}
		if start > offset {
			if err := c.hole(ctx, start-offset); err != nil {
				return err
			}
		}
		s := &section{f, start, end}
		if err := c.data(ctx, s); err != nil || s.offset < end {
			return err
		}
		offset = end
	}
	return nil
}

func (c *fileCutter) unsized(ctx context.Context, f *file) error {
	s := &section{f, 0, maxUnsized}
	if err := c.data(ctx, s); err != nil || s.offset < s.end {
		return err
	}
	return &readError{fmt.Errorf("it claims to be empty, and has not ended after %d MiB", maxUnsized>>20)}
}

// section reads a part of a file.
type section struct {
	file        *file
	offset, end int64
}

func (s *section) Read(p []byte) (int, error) {
	if s.offset >= s.end {
		return 0, io.EOF
	}
	n, err := s.file.readSome(p[:min(int64(len(p)), s.end-s.offset)], s.offset)
	if s.offset += int64(n); n == 0 && err == nil && len(p) > 0 {
		err = io.EOF
	}
	return n, err
}

// watchedReader remembers a reader's error, so that a failure is not taken for the end of the data
// even if it wraps io.EOF or the next Read succeeds.
type watchedReader struct {
	from io.Reader
	err  error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.from.Read(p)
	if err != nil && err != io.EOF {
		w.err = err
	}
	return n, err
}
