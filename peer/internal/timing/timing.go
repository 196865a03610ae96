// Package timing holds a peer's periods and timeouts in one value, and the primitives with which its loops wait.
package timing

import "time"

// Timing is every duration that a peer's behaviour depends on.
type Timing struct {
	// Tick drives the chord state machine.
	Tick time.Duration
	// Silence is how long a peer may send nothing, when asked, before it counts as dead.
	Silence time.Duration
	// Stall is how long a request to a live peer may make no progress.
	Stall time.Duration
	// Backoff is how long a holder that failed a transfer is tried last.
	Backoff time.Duration
	// Round is the period of announcements.
	Round time.Duration
	// Settle is how long a peer listens to a new arc's holders before it counts a shortfall.
	Settle time.Duration
	// Lease is how long the copies of a holder count while it answers but announces nothing.
	Lease time.Duration
	// UploadGrace is how long a chunk is left to its sender after a body arrived.
	UploadGrace time.Duration
	// RepairAfter is how long a repair waits for a lost holder to return.
	RepairAfter time.Duration
	// Retry is the pause after a repair that found no target, unless the ring changes.
	Retry time.Duration
	// Rebalance is the period of the search for misplaced bodies in a ring that is at rest.
	Rebalance time.Duration
	// Surplus is how long a copy that is not needed stays.
	Surplus time.Duration
	// Reconcile is the period at which replicas compare their records.
	Reconcile time.Duration
	// Republish is the period at which an owner compares its catalogue with its witnesses'.
	Republish time.Duration
	// Away is how long a witness may be silent before a large group goes on without it.
	Away time.Duration
	// Scrub is the time in which every held body is read once.
	Scrub time.Duration
	// StatusWait is how long STATE waits for fresh figures from the ring.
	StatusWait time.Duration
	// Abandon is how long the chunks of an unfinished backup are kept for it to resume.
	Abandon time.Duration
}

// Default suits rings on a LAN and across the internet alike.
func Default() Timing {
	return Timing{
		Tick:        250 * time.Millisecond,
		Silence:     3500 * time.Millisecond,
		Stall:       10 * time.Second,
		Backoff:     30 * time.Second,
		Round:       2 * time.Second,
		Settle:      5 * time.Second,
		Lease:       20 * time.Second,
		UploadGrace: 15 * time.Second,
		RepairAfter: 30 * time.Second,
		Retry:       10 * time.Second,
		Rebalance:   10 * time.Minute,
		Surplus:     time.Hour,
		Reconcile:   15 * time.Second,
		Republish:   24 * time.Hour,
		Away:        24 * time.Hour,
		Scrub:       30 * 24 * time.Hour,
		StatusWait:  600 * time.Millisecond,
		Abandon:     14 * 24 * time.Hour,
	}
}
