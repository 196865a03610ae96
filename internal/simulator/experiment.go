package simulator

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/ringvault/ringvault/chord"
)

// Result sums up an experiment.
type Result struct {
	Nodes   int `json:"nodes"`
	Lookups int `json:"lookups"`
	Failed  int `json:"failed"`
	// MeanPath counts the peers contacted, the asker not among them.
	MeanPath     float64 `json:"mean_path"`
	MeanTimeouts float64 `json:"mean_timeouts"`
}

// Table is a node's finger table.
type Table struct {
	Node    int
	ID      chord.ID
	Fingers []Finger
}

// Finger is one row of a Table. Its interval includes both ends.
type Finger struct {
	Start, End chord.ID
	Node       int
}

// Ring is a simulated ring whose tables are all correct, ready for one call of Run. It is not safe
// for concurrent use.
type Ring struct {
	options Options
	network *network

	observe  func(Lookup)
	pending  int // lookups under way or yet to start
	result   Result
	path     int
	timeouts int
}

// Form builds a ring by joins, and stabilizes it until every table is correct.
func Form(ctx context.Context, options Options) (*Ring, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	w := newNetwork(options.Seed, options.config())
	ids := options.IDs
	if len(ids) == 0 {
		ids = randomIDs(w.rand, options.Nodes, options.Bits)
	}
	if err := w.form(ctx, ids); err != nil {
		return nil, err
	}
	return &Ring{options: options, network: w}, nil
}

// Table gives the fingers of the node with that number. Call it before Run.
func (r *Ring) Table(number int) Table {
	n := r.network.nodes[number-1]
	table := Table{Node: number, ID: n.peer.ID}
	for _, f := range n.View().Fingers {
		table.Fingers = append(table.Fingers, Finger{Start: f.Start, End: f.End, Node: r.network.byAddr[f.Peer.Addr].number})
	}
	return table
}

// Run makes the lookups under the faults that the options ask for, and passes
// each to observe as it ends.
func (r *Ring) Run(ctx context.Context, observe func(Lookup)) (Result, error) {
	o, w := r.options, r.network
	r.observe = observe
	r.failNodes()
	// Fail stops stabilization by definition. With no faults at all it would change nothing, so it
	// is skipped to save time.
	w.halted = o.Fail > 0 || o.Churn == 0 && o.Freeze == 0
	if o.Churn > 0 {
		r.poisson(o.Churn, r.addNode)
		r.poisson(o.Churn, r.removeNode)
	}
	if o.Requests > 0 {
		for _, n := range w.members {
			r.pending += o.Requests
			w.after(time.Duration(w.rand.Int64N(int64(time.Second))), func() { r.request(n, o.Requests) })
		}
	} else {
		r.pending = o.Lookups
		if len(o.Keys) > 0 {
			r.pending = len(o.Keys)
		}
		r.startLookup(0, r.pending)
	}
	for r.pending > 0 {
		if err := ctx.Err(); err != nil {
			return Result{}, err
		}
		w.run(time.Second)
	}
	r.result.Nodes = o.Nodes
	if count := float64(r.result.Lookups); count > 0 {
		r.result.MeanPath, r.result.MeanTimeouts = float64(r.path)/count, float64(r.timeouts)/count
	}
	return r.result, nil
}

func (r *Ring) record(l Lookup) {
	r.pending--
	r.result.Lookups++
	r.path += len(l.Route) - 1
	r.timeouts += l.Timeouts
	if l.Failed {
		r.result.Failed++
	}
	r.observe(l)
}

// startLookup starts lookup i of count, and schedules the next. In a halted ring each waits for the
// one before, so that they are listed in the order given.
func (r *Ring) startLookup(i, count int) {
	if i == count {
		return
	}
	o, w := r.options, r.network
	from, key := w.anyMember(), randomID(w.rand, o.Bits)
	if o.From > 0 {
		from = w.nodes[o.From-1]
	}
	if len(o.Keys) > 0 {
		key = o.Keys[i]
	}
	next := func() { r.startLookup(i+1, count) }
	if w.halted {
		w.lookUp(from, key, func(l Lookup) {
			r.record(l)
			w.after(0, next)
		})
		return
	}
	w.lookUp(from, key, r.record)
	w.after(r.interval(1), next)
}

// request makes the first of n's remaining requests, after a freeze if it draws one.
func (r *Ring) request(n *node, remaining int) {
	o, w := r.options, r.network
	var pause time.Duration
	if w.chance(o.Freeze) {
		pause = o.FreezeFor
		n.frozenUntil = w.now + pause
	}
	w.after(pause, func() {
		if n.dead {
			r.pending -= remaining
			return
		}
		w.lookUp(n, randomID(w.rand, o.Bits), r.record)
		if remaining > 1 {
			w.after(time.Second, func() { r.request(n, remaining-1) })
		}
	})
}

// failNodes kills a fraction of the nodes, but never the asker or the last one.
func (r *Ring) failNodes() {
	o, w := r.options, r.network
	victims := slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return n.number == o.From })
	w.rand.Shuffle(len(victims), func(i, j int) { victims[i], victims[j] = victims[j], victims[i] })
	for _, n := range victims[:min(int(math.Round(o.Fail*float64(o.Nodes))), o.Nodes-1)] {
		w.crash(n)
	}
}

// interval draws the time to the next event of a Poisson process.
func (r *Ring) interval(rate float64) time.Duration {
	const never = 1e9 // seconds, which a Duration still holds
	return time.Duration(min(r.network.rand.ExpFloat64()/rate, never) * float64(time.Second))
}

func (r *Ring) poisson(rate float64, event func()) {
	r.network.after(r.interval(rate), func() {
		event()
		r.poisson(rate, event)
	})
}

// addNode adds a node, unless every ID is taken.
func (r *Ring) addNode() {
	w := r.network
	if !fitsRing(len(w.members)+len(w.joiners)+1, r.options.Bits) {
		return
	}
	for {
		id := randomID(w.rand, r.options.Bits)
		_, taken := w.members.search(id)
		if !taken && !slices.ContainsFunc(w.joiners, func(n *node) bool { return n.peer.ID == id }) {
			// The node gets two hints, as one of them may leave before it answers.
			w.start(id, w.anyMember().peer, w.anyMember().peer)
			return
		}
	}
}

// removeNode removes a node, but never the asker or the last one.
func (r *Ring) removeNode() {
	w := r.network
	n := w.anyMember()
	if len(w.members) == 1 || n.number == r.options.From {
		return
	}
	if r.options.Crash {
		w.crash(n)
	} else {
		w.leave(n)
	}
	// A long run must not keep the tables of every node that it ever had.
	n.Node = nil
}
