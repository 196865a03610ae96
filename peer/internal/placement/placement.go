// Package placement decides where the bodies of a chunk belong. Its functions are pure, so that backup, repair and
// rebalancing agree.
package placement

import (
	"slices"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Counted gives the holdings that add to a chunk's degree: one for each member, and of shards one for each shard.
func Counted(d protocol.Degree, held []protocol.Holding) []protocol.Holding {
	counted := make([]protocol.Holding, 0, len(held))
	for _, h := range held {
		if adds(d, counted, h) {
			counted = append(counted, h)
		}
	}
	return counted
}

// adds reports whether h would raise the degree of a chunk that has the holdings held.
func adds(d protocol.Degree, held []protocol.Holding, h protocol.Holding) bool {
	for i := range held {
		if held[i].Member == h.Member || !d.Replicated() && held[i].Shard == h.Shard {
			return false
		}
	}
	return int(h.Shard) < d.Distinct()
}

// Perceived counts live copies or distinct shards.
func Perceived(d protocol.Degree, held []protocol.Holding) int { return len(Counted(d, held)) }

// Missing lists the bodies that a chunk lacks, data shards first.
func Missing(d protocol.Degree, held []protocol.Holding) (missing []protocol.Shard) {
	counted := Counted(d, held)
	if d.Replicated() {
		return make([]protocol.Shard, max(d.Total()-len(counted), 0))
	}
	for s := range protocol.Shard(d.Total()) {
		if !slices.ContainsFunc(counted, func(h protocol.Holding) bool { return h.Shard == s }) {
			missing = append(missing, s)
		}
	}
	return missing
}

// Wanted lists the bodies that a PUTCHUNK seeks places for.
func Wanted(p protocol.Placement) []protocol.Shard {
	missing := Missing(p.Degree, p.Held)
	switch {
	case p.Only == nil:
		return missing
	case slices.Contains(missing, *p.Only):
		return []protocol.Shard{*p.Only}
	}
	return nil
}

// Choose gives each wanted body to the first offer in the zone that has the fewest bodies so far. best reports that no
// further offer could improve the choice.
func Choose(p protocol.Placement) (targets []protocol.Holding, best bool) {
	zones := countZones(Counted(p.Degree, p.Held))
	taken := slices.Clone(p.Held)
	best = true
	for _, shard := range Wanted(p) {
		pick := -1
		for i, offer := range p.Offers {
			if offer.Member == p.Owner || slices.ContainsFunc(taken, func(h protocol.Holding) bool { return h.Member == offer.Member }) {
				continue
			}
			if pick < 0 || zones[offer.Zone] < zones[p.Offers[pick].Zone] {
				pick = i
			}
		}
		if pick < 0 {
			return targets, false
		}
		target := protocol.Holding{Holder: p.Offers[pick], Shard: shard}
		best = best && zones[target.Zone] <= fewest(zones, p.Zones)
		zones[target.Zone]++
		targets, taken = append(targets, target), append(taken, target)
	}
	return targets, best
}

func countZones(held []protocol.Holding) map[string]int {
	zones := map[string]int{}
	for _, h := range held {
		zones[h.Zone]++
	}
	return zones
}

// fewest is the number of bodies in the emptiest zone, where all is the number of zones in the ring.
func fewest(zones map[string]int, all int) int {
	if len(zones) < all || len(zones) == 0 {
		return 0
	}
	least := int(^uint(0) >> 1)
	for _, n := range zones {
		least = min(least, n)
	}
	return least
}

// Needed picks the holdings that a chunk needs for its degree, spread over zones and otherwise in the order given. The
// rest are surplus.
func Needed(d protocol.Degree, held []protocol.Holding) (keep []protocol.Holding) {
	zones := map[string]int{}
	take := func(h protocol.Holding) {
		keep = append(keep, h)
		zones[h.Zone]++
	}
	if !d.Replicated() {
		// Where a shard has one holder there is no choice.
		var holders [256]int
		for _, h := range held {
			holders[h.Shard]++
		}
		for _, h := range held {
			if holders[h.Shard] == 1 && adds(d, keep, h) {
				take(h)
			}
		}
	}
	for len(keep) < d.Total() {
		pick := -1
		for i, h := range held {
			if adds(d, keep, h) && (pick < 0 || zones[h.Zone] < zones[held[pick].Zone]) {
				pick = i
			}
		}
		if pick < 0 {
			break
		}
		take(held[pick])
	}
	return keep
}

// ZoneProof reports whether the chunk can be restored whichever one zone is lost.
func ZoneProof(d protocol.Degree, held []protocol.Holding) bool {
	for zone := range countZones(held) {
		rest := slices.DeleteFunc(slices.Clone(held), func(h protocol.Holding) bool { return h.Zone == zone })
		if Perceived(d, rest) < int(d.Data) {
			return false
		}
	}
	return len(held) > 0
}

// Clockwise orders IDs as a walk from start meets them, start first.
func Clockwise(start, a, b chord.ID) int {
	switch wrappedA, wrappedB := a.Compare(start) < 0, b.Compare(start) < 0; {
	case wrappedA == wrappedB:
		return a.Compare(b)
	case wrappedA:
		return 1
	}
	return -1
}

// Move finds a misplaced body of a chunk that is at its degree, and the peer that a new backup would have given it to.
// p.Offers lists the peers that have room.
func Move(responsible chord.ID, p protocol.Placement) (from protocol.Holding, to protocol.Holder, ok bool) {
	held := p.Held
	// The present holders count as offers too, since they need no room for their bodies.
	p.Held, p.Offers = nil, slices.Clone(p.Offers)
	for _, h := range held {
		p.Offers = append(p.Offers, h.Holder)
	}
	slices.SortStableFunc(p.Offers, func(a, b protocol.Holder) int { return Clockwise(responsible, a.Peer.ID, b.Peer.ID) })
	ideal, _ := Choose(p)
	outside := func(list []protocol.Holding) func(protocol.Holding) bool {
		return func(h protocol.Holding) bool {
			return !slices.ContainsFunc(list, func(other protocol.Holding) bool { return other.Member == h.Member })
		}
	}
	vacant := slices.IndexFunc(ideal, outside(held))
	if vacant < 0 {
		return from, to, false
	}
	// The body to move is chosen so that the spread over zones gets no worse, not even until the next move.
	to, zones := ideal[vacant].Holder, countZones(held)
	for _, h := range held {
		if outside(ideal)(h) && (!ok || h.Zone == to.Zone || from.Zone != to.Zone && zones[h.Zone] > zones[from.Zone]) {
			from, ok = h, true
		}
	}
	return from, to, ok
}

// Has reports whether a peer is among the holders.
func Has(held []protocol.Holding, peer chord.ID) bool {
	return slices.ContainsFunc(held, func(h protocol.Holding) bool { return h.Peer.ID == peer })
}

// With adds holdings whose peers are not yet among the holders. It does not change held.
func With(held []protocol.Holding, more ...protocol.Holding) []protocol.Holding {
	held = slices.Clip(held)
	for _, h := range more {
		if !Has(held, h.Peer.ID) {
			held = append(held, h)
		}
	}
	return held
}
