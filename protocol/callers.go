package protocol

import (
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	maxCallers       = 2048
	maxPerMember     = 32
	maxStrangers     = 32
	strangerTime     = 30 * time.Second
	streamsPerCaller = 256
)

// callers are the connections that others have opened. It is safe for concurrent use.
type callers struct {
	mu    sync.Mutex // guards conns
	conns map[*quic.Conn]Identity
}

func (c *callers) add(conn *quic.Conn, from Identity) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	strangers, same := 0, 0
	for _, other := range c.conns {
		switch {
		case other.stranger():
			strangers++
		case other.Member == from.Member:
			same++
		}
	}
	if len(c.conns) >= maxCallers || same >= maxPerMember || from.stranger() && strangers >= maxStrangers {
		return errors.New("too many connections")
	}
	c.conns[conn] = from
	return nil
}

func (c *callers) remove(conn *quic.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.conns, conn)
}

func (c *callers) all() map[*quic.Conn]Identity {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.conns)
}
