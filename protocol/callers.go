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
	// firstWindow is how many unread bytes a new connection may send. Only a member's window grows.
	firstWindow = 1 << 20
	// maxCharged bounds the memory that one member's request headers take at a time, as sent
	// and once decoded. Amounts up to uncharged are not counted, so small requests always pass.
	maxCharged = 64 << 20
	uncharged  = 8 << 10
)

var errTooMany = errors.New("too many connections")

// callers is the table of the connections that others have opened. It limits their number,
// and the memory that each member's requests take, so that no caller can crowd out the rest.
type callers struct {
	mu      sync.Mutex // guards the fields below, and is not held while a connection is closed
	conns   map[connection]caller
	count   uint64             // of the connections ever added
	charged map[MemberID]int64 // bytes, by member
}

// caller is who opened a connection.
type caller struct {
	Identity
	number uint64 // in order of arrival
}

// add registers a connection, or refuses it at a limit. A member with too many loses its
// oldest instead: those of a crashed peer linger, and must not lock it out when it restarts.
func (c *callers) add(conn connection, from Identity) error {
	oldest, err := c.register(conn, from)
	if oldest != nil {
		disconnect(oldest, errTooMany)
	}
	return err
}

// register is the part of add that runs under the lock. Its caller closes the evicted connection.
func (c *callers) register(conn connection, from Identity) (evicted connection, err error) {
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

// charge counts bytes against a member's limit until refund is called. At the
// limit it refuses and does not wait: an unread header would hold up the whole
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
