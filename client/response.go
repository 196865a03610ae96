package client

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"

	"github.com/fxamacker/cbor/v2"

	"github.com/ringvault/ringvault/internal/controlsock"
)

// readStep is the most that is allocated ahead of a frame's bytes, so that a wrong length cannot
// exhaust memory.
const readStep = 64 << 20

// streams are a request's input and the receivers of its frames. Any may be nil.
type streams struct {
	in       io.Reader
	out      io.Writer
	progress func(Progress)
	item     func([]byte) error
	notice   func(Notice)
}

// connectionError is the failure of a connection before the response's last frame.
type connectionError struct{ cause error }

func (c *connectionError) Error() string { return c.cause.Error() }

// read passes each frame of a response to its receiver, and returns the encoded result.
func (s streams) read(ctx context.Context, response io.Reader) ([]byte, error) {
	frames := bufio.NewReader(response)
	var payload []byte
	for {
		var kind byte
		var err error
		if kind, payload, err = readFrame(frames, payload[:0]); err != nil {
			return nil, &connectionError{err}
		}
		switch {
		case kind == controlsock.FrameError:
			failure := &Error{}
			if err := decode(payload, failure); err != nil {
				return nil, err
			}
			return nil, failure
		case kind == controlsock.FrameResult:
			return payload, nil
		case kind == controlsock.FrameProgress && s.progress != nil && len(payload) > 0:
			var progress Progress
			if err = decode(payload, &progress); err == nil {
				s.progress(progress)
			}
		case kind == controlsock.FrameNotice && s.notice != nil:
			var notice Notice
			if err = decode(payload, &notice); err == nil {
				s.notice(notice)
			}
		case kind == controlsock.FrameData && s.out != nil:
			if err = ctx.Err(); err == nil {
				_, err = s.out.Write(payload)
			}
		case kind == controlsock.FrameItem && s.item != nil:
			if err = ctx.Err(); err == nil {
				err = s.item(payload)
			}
		}
		if err != nil {
			return nil, err
		}
	}
}

func readFrame(r io.Reader, buffer []byte) (kind byte, payload []byte, err error) {
	var head [5]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return 0, nil, err
	}
	for left := binary.BigEndian.Uint32(head[1:]); left > 0; left -= min(left, readStep) {
		start, step := len(buffer), int(min(left, readStep))
		buffer = slices.Grow(buffer, step)[:start+step]
		if _, err := io.ReadFull(r, buffer[start:]); err != nil {
			return 0, nil, err
		}
	}
	return head[0], buffer, nil
}

var decoding = sync.OnceValues(cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid, MaxArrayElements: math.MaxInt32}.DecMode)

func decode[T any](payload []byte, value *T) error {
	mode, err := decoding()
	if err == nil {
		err = mode.Unmarshal(payload, value)
	}
	if err != nil {
		return fmt.Errorf("cannot read the peer's answer: %w", err)
	}
	return nil
}

func decodeEach[T any](each func(T) error) func([]byte) error {
	return func(payload []byte) error {
		var item T
		if err := decode(payload, &item); err != nil {
			return err
		}
		return each(item)
	}
}
