package control

import (
	"context"
	"encoding/binary"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/ringvault/ringvault/client"
)

// An answer is a series of frames: a kind, a 32-bit length and a payload, which
// is CBOR but for frameData. A result or an error ends it. Package client, which
// imports nothing of this module, has the reading half.
const (
	frameProgress = 'p'
	frameData     = 'd'
	frameItem     = 'i'
	frameResult   = 'r'
	frameError    = 'e'
)

const (
	maxDataFrame   = 1 << 20
	reportInterval = 100 * time.Millisecond
)

// answer writes the frames for one request. It is safe for concurrent use.
type answer struct {
	encoding cbor.EncMode
	conn     *http.ResponseController
	latest   atomic.Pointer[client.Progress]

	mu sync.Mutex // guards w
	w  http.ResponseWriter
}

func (a *answer) frame(kind byte, payload []byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, err := a.w.Write(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(payload)))); err != nil {
		return err
	}
	_, err := a.w.Write(payload)
	return err
}

func (a *answer) flush() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.conn.Flush()
}

func send[T any](a *answer, kind byte, value T) error {
	payload, err := a.encoding.Marshal(value)
	if err != nil {
		return err
	}
	return a.frame(kind, payload)
}

func items[T any](a *answer) func(T) error {
	return func(item T) error { return send(a, frameItem, item) }
}

// Write sends restored bytes, and blocks while the caller does not read.
func (a *answer) Write(data []byte) (int, error) {
	written := 0
	for part := range slices.Chunk(data, maxDataFrame) {
		if err := a.frame(frameData, part); err != nil {
			return written, err
		}
		written += len(part)
	}
	return written, nil
}

func (a *answer) progress(p client.Progress) { a.latest.Store(&p) }

// sendProgress writes a frame even when there is no news: a failed write is the
// only sign that a caller has gone while its input lies unread.
func (a *answer) sendProgress() error {
	if latest := a.latest.Swap(nil); latest != nil {
		return send(a, frameProgress, latest)
	}
	return a.frame(frameProgress, nil)
}

// report keeps the caller up to date until ctx ends or the caller has gone.
func (a *answer) report(ctx context.Context) error {
	ticker := time.NewTicker(reportInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if err := a.sendProgress(); err != nil {
			return err
		}
		if err := a.flush(); err != nil {
			return err
		}
	}
}

// finish sends the last progress, then the result or the failure.
func (a *answer) finish(result []byte, failure error) error {
	err := a.sendProgress()
	if err == nil && failure != nil {
		err = send(a, frameError, client.AsError(failure))
	} else if err == nil {
		err = a.frame(frameResult, result)
	}
	if err != nil {
		return err
	}
	return a.flush()
}
