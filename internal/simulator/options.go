package simulator

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ringvault/ringvault/chord"
)

const (
	maxNodes   = 100_000
	maxLookups = 10_000_000
	maxChurn   = 100
	maxPeriod  = time.Hour
)

// Options describe one experiment.
type Options struct {
	Nodes      int
	Bits       int
	Successors int
	Seed       uint64
	// IDs are those of node 1, node 2 and so on. Without them IDs are random.
	IDs []chord.ID
	// Stabilize is the time between stabilizations. Zero means the daemon's 1 s.
	Stabilize time.Duration

	// Lookups random keys are looked up, unless Keys or Requests is set.
	Lookups int
	Keys    []chord.ID
	// From is the number of the node that asks. Zero means a random one each time.
	From int
	// Requests has every node look up that many random keys, one a second.
	Requests int

	// Fail is the fraction of nodes that die at once, after which stabilization stops.
	Fail float64
	// Churn is the rate of joins, and of leaves, a second. Lookups come one a second.
	Churn float64
	// Crash has the nodes that Churn removes stop without telling their neighbours.
	Crash bool
	// Freeze is the probability that a node freezes for FreezeFor before a request.
	Freeze    float64
	FreezeFor time.Duration
}

// Validate names the first option that makes no sense.
func (o Options) Validate() error {
	return cmp.Or(o.validateRing(), o.validateLookups(), o.validateFaults(), o.validateIDs())
}

func (o Options) validateRing() error {
	switch {
	case o.Nodes < 1 || o.Nodes > maxNodes:
		return fmt.Errorf("the number of nodes must be from 1 to %d, not %d", maxNodes, o.Nodes)
	case o.Bits < 1 || o.Bits > MaxBits:
		return fmt.Errorf("IDs must have from 1 to %d bits, not %d", MaxBits, o.Bits)
	case !fitsRing(o.Nodes, o.Bits):
		return fmt.Errorf("%d nodes do not fit: a ring of %d bits has only %d IDs", o.Nodes, o.Bits, 1<<o.Bits)
	case o.Successors < 1 || o.Successors > chord.MaxSuccessors:
		return fmt.Errorf("--successors must be from 1 to %d, not %d", chord.MaxSuccessors, o.Successors)
	case o.Stabilize != 0 && (o.Stabilize < tick || o.Stabilize > maxPeriod):
		return fmt.Errorf("--stabilize must be from %v to %v, not %v", tick, maxPeriod, o.Stabilize)
	}
	return nil
}

func (o Options) validateLookups() error {
	switch {
	case o.Lookups < 0 || o.Lookups > maxLookups:
		return fmt.Errorf("--lookups must be from 0 to %d, not %d", maxLookups, o.Lookups)
	case o.Requests < 0 || o.Requests > maxLookups/max(o.Nodes, 1):
		return fmt.Errorf("--requests must be from 0 to %d for this ring, not %d", maxLookups/max(o.Nodes, 1), o.Requests)
	case o.From < 0 || o.From > o.Nodes:
		return fmt.Errorf("--from must be a node's number from 1 to %d, not %d", o.Nodes, o.From)
	case o.Requests > 0 && (o.From != 0 || len(o.Keys) > 0):
		return errors.New("--requests has every node ask for random keys, so it does not go with --from or --keys")
	}
	return nil
}

// validateFaults writes each range so that NaN falls outside it.
func (o Options) validateFaults() error {
	within := func(x, high float64) bool { return x >= 0 && x <= high }
	switch {
	case !within(o.Fail, 1) || o.Fail == 1:
		return fmt.Errorf("--fail must be a fraction from 0 to less than 1, not %v", o.Fail)
	case !within(o.Churn, maxChurn):
		return fmt.Errorf("--churn must be from 0 to %d a second, not %v", maxChurn, o.Churn)
	case !within(o.Freeze, 1):
		return fmt.Errorf("--freeze must be a probability from 0 to 1, not %v", o.Freeze)
	case o.Freeze > 0 && (o.FreezeFor <= 0 || o.FreezeFor > maxPeriod):
		return fmt.Errorf("--freeze-for must be above 0 and at most %v, not %v", maxPeriod, o.FreezeFor)
	case o.Freeze > 0 && o.Requests == 0:
		return errors.New("nodes freeze as they make requests, so --freeze needs --requests")
	case o.Fail > 0 && o.Churn > 0:
		return errors.New("--fail stops stabilization, so it does not go with --churn")
	case o.Crash && o.Churn == 0:
		return errors.New("--crash needs --churn")
	}
	return nil
}

func (o Options) validateIDs() error {
	if len(o.IDs) > 0 && len(o.IDs) != o.Nodes {
		return fmt.Errorf("--ids gives %d IDs for %d nodes", len(o.IDs), o.Nodes)
	}
	seen := map[chord.ID]bool{}
	for _, id := range o.IDs {
		if toNumber(id).BitLen() > o.Bits {
			return fmt.Errorf("ID %s does not fit in %d bits", Decimal(id), o.Bits)
		}
		if seen[id] {
			return fmt.Errorf("--ids gives %s twice", Decimal(id))
		}
		seen[id] = true
	}
	for _, key := range o.Keys {
		if toNumber(key).BitLen() > o.Bits {
			return fmt.Errorf("key %s does not fit in %d bits", Decimal(key), o.Bits)
		}
	}
	return nil
}

// config gives the nodes' settings. A longer stabilization period lengthens the other periods too,
// or finger checks and merges would repair the ring in its place.
func (o Options) config() chord.Config {
	config := chord.Config{Bits: o.Bits, Successors: o.Successors, StabilizeTicks: int(o.Stabilize / tick)}
	if o.Stabilize > time.Second {
		ticks := config.StabilizeTicks
		config.FingerTicks, config.RecallTicks, config.MergeTicks = max(ticks, 16), 2*ticks, 20*ticks
	}
	return config
}
