package protocol

import (
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	maxCallers       = 2048
	maxPerMember     = 32
	maxStrangers     = 32
	strangerTime     = 30 * time.Second
	streamsPerCaller = 256
	// firstWindow is what a caller can have this peer buffer unasked. It grows for members only.
	firstWindow = 1 << 20
	// maxCharged bounds the large headers that one member has here at a time, on
	// all its streams, with what they take once decoded. Small ones always pass.
	maxCharged = 64 << 20
	uncharged  = 8 << 10
)

var errTooMany = errors.New("too many connections")

// callers are the connections that others have opened. It is safe for concurrent use.
type callers struct {
	mu      sync.Mutex // guards the fields below
	conns   map[connection]caller
	count   uint64
	charged map[MemberID]int64
}

type caller struct {
	Identity
	number uint64 // in order of arrival
}

// add ends a member's oldest connection if it has too many. Those of a peer
// that crashed linger, and must not lock it out when it starts again.
func (c *callers) add(conn connection, from Identity) error {
	oldest, err := c.enter(conn, from)
	if oldest != nil {
		hangUp(oldest, errTooMany)
	}
	return err
}

func (c *callers) enter(conn connection, from Identity) (evicted connection, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var oldest connection
	strangers, same := 0, 0
	for otherConn, other := range c.conns {
		switch {
		case other.stranger():
			strangers++
		case other.Member == from.Member && !from.stranger():
			if same++; oldest == nil || other.number < c.conns[oldest].number {
				oldest = otherConn
			}
		}
	}
	if same >= maxPerMember {
		evicted = oldest
		delete(c.conns, oldest)
	}
	if len(c.conns) >= maxCallers || from.stranger() && strangers >= maxStrangers {
		return evicted, errTooMany
	}
	c.count++
	c.conns[conn] = caller{from, c.count}
	return evicted, nil
}

func (c *callers) isMember(conn connection) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	from, known := c.conns[conn]
	return known && !from.stranger()
}

// charge refuses and does not wait: an unread header would hold up the whole
// connection, and routed messages could wait for each other around the ring.
func (c *callers) charge(member MemberID, bytes int64) (refund func(), err error) {
	if bytes <= uncharged {
		return func() {}, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.charged[member]+bytes > maxCharged {
		return nil, fmt.Errorf("one member's requests may take %d MiB at a time, and these take more", maxCharged>>20)
	}
	c.charged[member] += bytes
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.charged[member] -= bytes; c.charged[member] == 0 {
			delete(c.charged, member)
		}
	}, nil
}

func (c *callers) remove(conn connection) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.conns, conn)
}

func (c *callers) all() map[connection]Identity {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make(map[connection]Identity, len(c.conns))
	for conn, from := range c.conns {
		all[conn] = from.Identity
	}
	return all
}
