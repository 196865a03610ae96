package placement

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

func holder(n byte, zone string) protocol.Holder {
	return protocol.Holder{Peer: chord.Peer{ID: chord.ID{n}}, Member: protocol.MemberID{n}, Zone: zone}
}

func body(n byte, zone string, shard protocol.Shard) protocol.Holding {
	return protocol.Holding{Holder: holder(n, zone), Shard: shard}
}

func numbers(held []protocol.Holding) (text string) {
	for _, h := range held {
		text += fmt.Sprintf("%d:%d ", h.Peer.ID[0], h.Shard)
	}
	return text
}

var (
	three  = protocol.Degree{Data: 1, Parity: 2}
	twoOne = protocol.Degree{Data: 2, Parity: 1}
)

func TestChoose(t *testing.T) {
	sameMember := holder(2, "a")
	sameMember.Member = protocol.MemberID{1}
	for name, c := range map[string]struct {
		p    protocol.Placement
		want string
		best bool
	}{
		"ring order":           {protocol.Placement{Degree: three, Zones: 1, Offers: []protocol.Holder{holder(1, ""), holder(2, ""), holder(3, ""), holder(4, "")}}, "1:0 2:0 3:0 ", true},
		"not the owner":        {protocol.Placement{Degree: three, Owner: protocol.MemberID{2}, Offers: []protocol.Holder{holder(1, ""), holder(2, "")}}, "1:0 ", false},
		"one peer of a member": {protocol.Placement{Degree: three, Offers: []protocol.Holder{holder(1, "a"), sameMember}}, "1:0 ", false},
		"a zone yet to come":   {protocol.Placement{Degree: three, Zones: 2, Offers: []protocol.Holder{holder(1, "a"), holder(2, "a"), holder(3, "a")}}, "1:0 2:0 3:0 ", false},
		"the other zone":       {protocol.Placement{Degree: three, Zones: 2, Offers: []protocol.Holder{holder(1, "a"), holder(2, "a"), holder(3, "a"), holder(4, "b")}}, "1:0 4:0 2:0 ", true},
		"the missing shard":    {protocol.Placement{Degree: twoOne, Held: []protocol.Holding{body(1, "", 0), body(2, "", 0), body(3, "", 2)}, Offers: []protocol.Holder{holder(2, ""), holder(4, "")}}, "4:1 ", true},
		"only one":             {protocol.Placement{Degree: twoOne, Only: new(protocol.Shard(2)), Offers: []protocol.Holder{holder(1, ""), holder(2, "")}}, "1:2 ", true},
	} {
		if targets, best := Choose(c.p); numbers(targets) != c.want || best != c.best {
			t.Errorf("%s: got %q, %v; want %q, %v", name, numbers(targets), best, c.want, c.best)
		}
	}
}

func TestKeepersStayInTheirZones(t *testing.T) {
	copies := []protocol.Holding{body(1, "a", 0), body(2, "a", 0), body(3, "a", 0), body(4, "b", 0)}
	if keep := Needed(three, copies); numbers(keep) != "1:0 4:0 2:0 " || !ZoneProof(three, keep) || ZoneProof(three, copies[:3]) {
		t.Errorf("of copies it keeps %s", numbers(keep))
	}
	shards := []protocol.Holding{body(1, "a", 0), body(2, "a", 1), body(3, "b", 2), body(4, "c", 0)}
	if keep := Needed(twoOne, shards); numbers(keep) != "2:1 3:2 4:0 " || !ZoneProof(twoOne, keep) {
		t.Errorf("of shards it keeps %s", numbers(keep))
	}
}

// Wherever the bodies start, moves end where a new backup would have put them, one move for each.
func TestMovesEndAtTheChoice(t *testing.T) {
	dice := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		var ring []protocol.Holder
		for n := range byte(4 + dice.IntN(8)) {
			ring = append(ring, holder(n+1, fmt.Sprint(dice.IntN(3))))
		}
		p := protocol.Placement{Degree: twoOne, Offers: ring}
		ideal, _ := Choose(p)
		for shard, i := range dice.Perm(len(ring))[:3] {
			p.Held = append(p.Held, protocol.Holding{Holder: ring[i], Shard: protocol.Shard(shard)})
		}
		crowded := func() int { return slices.Max(slices.Collect(maps.Values(countZones(p.Held)))) }
		for moves := 0; ; moves++ {
			from, to, ok := Move(chord.ID{}, p)
			if !ok {
				break
			}
			before := crowded()
			if p.Held[slices.Index(p.Held, from)].Holder = to; moves == 3 || crowded() > before {
				t.Fatalf("move %d left %v", moves, p.Held)
			}
		}
		for _, h := range ideal {
			if !Has(p.Held, h.Peer.ID) {
				t.Fatalf("the moves ended at %s, not at %s", numbers(p.Held), numbers(ideal))
			}
		}
	}
}
