package chord

// Config describes a node. A number that is not positive takes its default.
// The defaults suit a tick of 250 ms.
type Config struct {
	Self Peer
	// Bits is the width of IDs. The default, and the most, is 256.
	Bits int
	// Successors is the length of the successor list: 7, and at most MaxSuccessors.
	Successors int
	// StabilizeTicks pass between two questions to the successor: 4.
	StabilizeTicks int
	// TimeoutTicks of silence after a question make a peer lost: 14. The
	// question is repeated meanwhile, so one lost message costs nothing.
	TimeoutTicks int
	// FingerTicks pass between checks of one finger and the next: 16.
	FingerTicks int
	// RecallTicks pass between two pings to lost peers: 8.
	RecallTicks int
	// MergeTicks pass between two lookups of the node itself through a known peer: 80.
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

// repeatTicks pass before an unanswered question is asked again.
func (c *Config) repeatTicks() int64 { return int64(c.TimeoutTicks+3) / 4 }

func positiveOr(value, fallback int) int {
	if value > 0 {
		return value
	}
	return fallback
}
