package chord

import (
	"encoding/binary"
	"math/bits"
)

// space is the width of a ring's IDs in bits. Narrow IDs use the low bits.
type space int

const fullSpace = space(8 * len(ID{}))

// wrap reduces id modulo the size of the ring.
func (s space) wrap(id ID) ID {
	spare := int(fullSpace - s)
	clear(id[:spare/8])
	id[spare/8] &= 0xff >> (spare % 8)
	return id
}

func (s space) contains(id ID) bool { return s == fullSpace || s.wrap(id) == id }

func (s space) validPeer(p Peer) bool { return len(p.Addr) <= maxAddr && s.contains(p.ID) }

// start is id + 2^i, where finger i begins.
func (s space) start(id ID, i int) ID {
	carry := uint(1) << (i % 8)
	for at := len(id) - 1 - i/8; at >= 0 && carry != 0; at-- {
		carry += uint(id[at])
		id[at] = byte(carry)
		carry >>= 8
	}
	return s.wrap(id)
}

// distance is the length of the clockwise arc between two IDs.
func (s space) distance(from, to ID) ID {
	var d ID
	var limb, borrow uint64
	for at := len(d) - 8; at >= 0; at -= 8 {
		limb, borrow = bits.Sub64(binary.BigEndian.Uint64(to[at:]), binary.BigEndian.Uint64(from[at:]), borrow)
		binary.BigEndian.PutUint64(d[at:], limb)
	}
	return s.wrap(d)
}

// interval is the number of from's finger whose interval holds to, or -1 if they are equal.
func (s space) interval(from, to ID) int {
	d := s.distance(from, to)
	for at, b := range d {
		if b != 0 {
			return 8*(len(d)-1-at) + bits.Len8(b) - 1
		}
	}
	return -1
}

// between reports whether id lies on the open arc (from, to).
func between(from, id, to ID) bool { return id != to && id.Within(from, to) }

// clockwise orders peers by their distance from origin.
func clockwise(origin ID) func(a, b Peer) int {
	return func(a, b Peer) int {
		switch {
		case a.ID == b.ID:
			return 0
		case between(origin, a.ID, b.ID):
			return -1
		}
		return 1
	}
}
