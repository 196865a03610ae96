package state

import "errors"

// Errors that callers can tell apart with errors.Is.
var (
	// ErrNoRoom means that the capacity is used up or the disk is full.
	ErrNoRoom = errors.New("no room")
	// ErrOtherShard means that another shard of the chunk is held already.
	ErrOtherShard = errors.New("another shard of the chunk is held here")
	// ErrNotHeld means that no body of the chunk is held.
	ErrNotHeld = errors.New("the chunk is not held here")
	// ErrDamaged means that the copy was bad, and has been dropped.
	ErrDamaged = errors.New("the stored copy is damaged")
)

var errClosed = errors.New("the storage is closed")

// errCorrupt marks a bbolt file whose structure or checksums are wrong. It is
// apart from ErrDamaged because a bad state.db says nothing about any copy.
var errCorrupt = errors.New("the file is damaged")
