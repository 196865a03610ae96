package protocol

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/time/rate"
)

const (
	maxHeader         = 4 << 20
	maxStrangerHeader = 4 << 10
	frameHead         = 1 + 1 + 4 + 4
)

// The kinds of frame in a reply. In a request, the kind is the method's code.
const (
	frameAnswer  = 1
	frameFailure = 2
	frameGoAhead = 3 // send the body now
	frameWorking = 4 // keep waiting: the handler waits for another peer or in a queue
)

// frame is the unit on a stream: a version, a kind, two lengths, and a header
// in CBOR. A body of raw bytes may follow.
type frame struct {
	kind   byte
	header []byte
	body   int
}

func checkSizes(header, body, headerLimit int64) error {
	if header > headerLimit || body > MaxChunk {
		return fmt.Errorf("a header of %d and a body of %d bytes are over the limits of %d and %d", header, body, headerLimit, MaxChunk)
	}
	return nil
}

func (f frame) check() error { return checkSizes(int64(len(f.header)), int64(f.body), maxHeader) }

func (f frame) encode() []byte {
	b := append(make([]byte, 0, frameHead+len(f.header)), version, f.kind)
	b = binary.BigEndian.AppendUint32(b, uint32(len(f.header)))
	b = binary.BigEndian.AppendUint32(b, uint32(f.body))
	return append(b, f.header...)
}

// wire reads and writes the frames and bodies of one stream. It gives up when no
// byte has moved for stall, so that a slow link is waited for and a stuck one is
// not. It has no lock: its user allows one reader and one writer at a time.
type wire struct {
	stream stream
	stall  time.Duration
}

func (w wire) writeFrame(f frame) error { return w.write(f.encode()) }

// writeBody writes a body no faster than limit, which may be nil, allows.
func (w wire) writeBody(ctx context.Context, body []byte, limit *rate.Limiter) error {
	if limit == nil {
		return w.write(body)
	}
	// The limiter may wait for minutes, which is pointless once the other side has given up.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(w.stream.Context(), func() { cancel(w.stream.cause()) })()
	for len(body) > 0 {
		n := min(len(body), limit.Burst())
		if err := limit.WaitN(ctx, n); err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		if err := w.write(body[:n]); err != nil {
			return err
		}
		body = body[n:]
	}
	return nil
}

func (w wire) write(b []byte) error {
	return w.transferAll(b, w.stream.SetWriteDeadline, w.stream.Write)
}

// Read fills all of b, or fails.
func (w wire) Read(b []byte) (int, error) {
	err := w.transferAll(b, w.stream.SetReadDeadline, func(b []byte) (int, error) { return io.ReadFull(w.stream, b) })
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return 0, err
	}
	return len(b), nil
}

// transferAll repeats step until all of b is read or written, or the stream
// stalls. It counts periods without progress, not the time passed, so that a
// pause of this process is not held against the other side.
func (w wire) transferAll(b []byte, deadline func(time.Time) error, step func([]byte) (int, error)) error {
	const periods = 4
	for quiet := 0; len(b) > 0; {
		if err := deadline(time.Now().Add(w.stall / periods)); err != nil {
			return err
		}
		n, err := step(b)
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		if b, quiet = b[n:], quiet+1; n > 0 {
			quiet = 0
		}
		if quiet == periods {
			return fmt.Errorf("it stalled for %s", w.stall)
		}
	}
	return nil
}

// errMalformed marks a frame that breaks the protocol, as opposed to a failed read.
var errMalformed = errors.New("malformed message")

// readFrame reads a frame and its header, and leaves the body unread.
func readFrame(r io.Reader) (frame, error) {
	f, length, err := readHead(r, maxHeader)
	if err == nil {
		f.header, err = readHeader(r, length)
	}
	return f, err
}

// readHead reads the fixed part of a frame. It also returns the length of the
// header that follows, which is at most limit.
func readHead(r io.Reader, limit int) (frame, int64, error) {
	var head [frameHead]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return frame{}, 0, err
	}
	if err := checkVersion("the message", head[0]); err != nil {
		return frame{}, 0, fmt.Errorf("%w: %w", errMalformed, err)
	}
	header, body := int64(binary.BigEndian.Uint32(head[2:])), int64(binary.BigEndian.Uint32(head[6:]))
	if err := checkSizes(header, body, int64(limit)); err != nil {
		return frame{}, 0, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return frame{kind: head[1], body: int(body)}, header, nil
}

// readHeader grows its buffer with what arrives, so a claimed length alone costs little.
func readHeader(r io.Reader, length int64) ([]byte, error) {
	var buf bytes.Buffer
	buf.Grow(int(min(length, 64<<10)) + bytes.MinRead)
	_, err := io.CopyN(&buf, r, length)
	return buf.Bytes(), err
}
