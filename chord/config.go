package chord

// Config describes a node. A number that is not positive takes its default.
// The defaults suit a tick of 250 ms.
type Config struct {
	Self Peer
	// Bits is the width of IDs. The default, and the most, is 256.
	Bits int
	// Successors is the length of the successor list: 7 by default, MaxSuccessors at most.
	Successors int
	// StabilizeTicks is the period at which the successor is notified: 4 by default.
	StabilizeTicks int
	// TimeoutTicks is how long a request may go unanswered before its peer is lost: 14 by default.
	// The request is repeated meanwhile, so one lost message costs nothing.
	TimeoutTicks int
	// FingerTicks is the period at which one finger is checked: 16 by default.
	FingerTicks int
	// RecallTicks is the period at which one lost peer is pinged: 8 by default.
	RecallTicks int
	// MergeTicks is the period at which the node looks itself up through a known peer: 80 by
	// default.
	MergeTicks int
	// Seed decides every random choice.
	Seed uint64
}

func (c Config) withDefaults() Config {
	c.Bits = min(positiveOr(c.Bits, int(fullSpace)), int(fullSpace))
	c.Successors = min(positiveOr(c.Successors, 7), MaxSuccessors)
	c.StabilizeTicks = positiveOr(c.StabilizeTicks, 4)
	c.TimeoutTicks = positiveOr(c.TimeoutTicks, 14)
	c.FingerTicks = positiveOr(c.FingerTicks, 16)
	c.RecallTicks = positiveOr(c.RecallTicks, 8)
	c.MergeTicks = positiveOr(c.MergeTicks, 80)
	return c
}

// repeatTicks is the period at which an unanswered request is sent again.
func (c *Config) repeatTicks() int64 { return int64(c.TimeoutTicks+3) / 4 }

func positiveOr(value, fallback int) int {
	if value > 0 {
		return value
	}
	return fallback
}
