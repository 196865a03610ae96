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

// response writes the frames for one request. It is safe for concurrent use.
type response struct {
	encoding cbor.EncMode
	conn     *http.ResponseController
	latest   atomic.Pointer[client.Progress]

	mu sync.Mutex // guards w
	w  http.ResponseWriter
}

func (r *response) frame(kind byte, payload []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, err := r.w.Write(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(payload)))); err != nil {
		return err
	}
	_, err := r.w.Write(payload)
	return err
}

func (r *response) flush() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.conn.Flush()
}

func send[T any](r *response, kind byte, value T) error {
	payload, err := r.encoding.Marshal(value)
	if err != nil {
		return err
	}
	return r.frame(kind, payload)
}

func itemSender[T any](r *response) func(T) error {
	return func(item T) error { return send(r, frameItem, item) }
}

// Write sends restored bytes, and blocks while the caller does not read.
func (r *response) Write(data []byte) (int, error) {
	written := 0
	for part := range slices.Chunk(data, maxDataFrame) {
		if err := r.frame(frameData, part); err != nil {
			return written, err
		}
		written += len(part)
	}
	return written, nil
}

func (r *response) progress(p client.Progress) { r.latest.Store(&p) }

// sendProgress writes a frame even when there is no news: a failed write is the
// only sign that a caller has gone while its input lies unread.
func (r *response) sendProgress() error {
	if latest := r.latest.Swap(nil); latest != nil {
		return send(r, frameProgress, latest)
	}
	return r.frame(frameProgress, nil)
}

// reportProgress keeps the caller up to date until ctx ends or the caller has gone.
func (r *response) reportProgress(ctx context.Context) error {
	ticker := time.NewTicker(reportInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if err := r.sendProgress(); err != nil {
			return err
		}
		if err := r.flush(); err != nil {
			return err
		}
	}
}

// finish sends the last progress, then the result or the failure.
func (r *response) finish(result []byte, failure error) error {
	err := r.sendProgress()
	if err == nil && failure != nil {
		err = send(r, frameError, client.AsError(failure))
	} else if err == nil {
		err = r.frame(frameResult, result)
	}
	if err != nil {
		return err
	}
	return r.flush()
}
