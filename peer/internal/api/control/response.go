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
	"github.com/ringvault/ringvault/internal/controlsock"
)

const (
	maxDataFrame   = 1 << 20
	reportInterval = 100 * time.Millisecond
)

// response writes the frames for one request. The service and the progress reporter write from
// different goroutines, and mu keeps each frame whole.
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
	return func(item T) error { return send(r, controlsock.FrameItem, item) }
}

// Write sends restored bytes, and blocks while the caller does not read.
func (r *response) Write(data []byte) (int, error) {
	written := 0
	for part := range slices.Chunk(data, maxDataFrame) {
		if err := r.frame(controlsock.FrameData, part); err != nil {
			return written, err
		}
		written += len(part)
	}
	return written, nil
}

func (r *response) progress(p client.Progress) { r.latest.Store(&p) }

// sendProgress writes a frame even when there is no new progress. While a caller's input is unread,
// a failed write is the only sign that the caller has gone.
func (r *response) sendProgress() error {
	if latest := r.latest.Swap(nil); latest != nil {
		return send(r, controlsock.FrameProgress, latest)
	}
	return r.frame(controlsock.FrameProgress, nil)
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
		err = send(r, controlsock.FrameError, client.AsError(failure))
	} else if err == nil {
		err = r.frame(controlsock.FrameResult, result)
	}
	if err != nil {
		return err
	}
	return r.flush()
}
