package catalogue

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// entriesPerSend bounds the entries in memory on their way to one witness.
	entriesPerSend = 32
	// maxListings bounds how often a visit lists a witness's entries while they keep changing.
	maxListings = 8
)

// localError is a failure of this peer, and not of the one that it visits.
type localError struct{ error }

func (e localError) Unwrap() error { return e.error }

func witnessOf(m roster.Member) graph.Witness {
	return graph.Witness{Member: m.Member, Incarnation: m.Incarnation}
}

// visit is one exchange of entries with one member.
type visit struct {
	c      *Catalogue
	member roster.Member
	remote records.Remote
	// readOnly is set on a peer that was superseded.
	readOnly bool
	// foreign has the slots at the catalogue's key that are not its entries, and sent those that the member has taken.
	foreign, sent map[protocol.Slot]bool

	// read says that this peer has all of the member's entries. If err is nil too, the member had all up to at before that.
	read bool
	at   graph.Mark
	err  error
}

// offer is the local copy at one moment.
type offer struct {
	at graph.Mark
	// live are the entries that a witness must have, in the order of their marks.
	live []storedEntry
	sum  protocol.Sum
}

func (l *localCopy) offer() offer {
	l.mu.Lock()
	defer l.mu.Unlock()
	o := offer{at: l.graph.End()}
	var tally protocol.Tally
	for _, e := range l.stored {
		if tally.Add(e.stamp.Slot.Key, e.stamp.Sum); !l.graph.Covered(e.id) {
			o.live = append(o.live, e)
		}
	}
	slices.SortFunc(o.live, func(a, b storedEntry) int { return cmp.Compare(a.at, b.at) })
	o.sum = tally.Total()
	return o
}

// run gives the member the entries that it lacks, then reads those that this peer lacks, and last compares rosters,
// which shows whether the member has lost its records or knows of other witnesses.
func (v *visit) run(ctx context.Context) error {
	c, w := v.c, witnessOf(v.member)
	needsFence := func(g *graph.Graph) bool { return g.NeedsFence(w) }
	began, fenced := c.local.end(), view(c.local, needsFence)
	var unfenced, err error
	if fenced {
		unfenced, err = v.readLog(ctx)
	} else if c.mayHaveLog() {
		_, err = v.askForLog(ctx, c.logTemplate(1), c.headTemplate())
	}
	if err != nil {
		return err
	}
	refused := v.exchange(ctx)
	if !v.read {
		return refused
	}
	if view(c.local, needsFence) {
		v.at = began // a later mark would claim that the log was read after what has been learnt since
	}
	v.read = false
	if err := c.cfg.Replica.CompareRoster(ctx, v.member.Peer); err != nil {
		return err
	}
	if now, _ := c.cfg.Roster.Member(v.member.Member); !now.Holds() || now.Peer.ID != v.member.Peer.ID || witnessOf(now) != w {
		return errors.New("its entry in the roster has changed")
	}
	v.read = true
	return cmp.Or(unfenced, refused)
}

// exchange sets read and at. A member that cannot store entries is still read.
func (v *visit) exchange(ctx context.Context) (refused error) {
	o := v.c.local.offer()
	// The member usually lacks only what is new since the last visit. Then a digest shows that nothing more is needed.
	if last, ever := view(v.c.local, (*graph.Graph).Visits)[witnessOf(v.member)]; ever {
		if refused = v.send(ctx, slices.DeleteFunc(slices.Clone(o.live), func(e storedEntry) bool { return e.at <= last })); errors.Is(refused, protocol.ErrUnreachable) {
			return refused
		}
	}
	if same, err := v.remote.Matches(ctx, o.sum); same || err != nil {
		v.read, v.at = same, o.at
		return err
	}
	delivered := false
	for range maxListings {
		o = v.c.local.offer()
		slots, err := v.remote.List(ctx)
		if err != nil {
			return err
		}
		// An entry that was listed may be removed before it is fetched. The next listing then has its checkpoint.
		if fetched, err := v.fetch(ctx, slots); err != nil {
			return err
		} else if fetched {
			continue
		}
		lacking := slices.DeleteFunc(o.live, func(e storedEntry) bool { return slots[e.stamp.Slot] || v.sent[e.stamp.Slot] })
		if len(lacking) == 0 || v.readOnly {
			v.read, v.at = true, o.at
			return nil
		}
		if delivered || refused != nil {
			v.read = true
			return refused
		}
		refused = v.send(ctx, lacking)
		delivered, v.at = refused == nil, o.at
	}
	return errors.New("its entries keep changing")
}

func (v *visit) send(ctx context.Context, entries []storedEntry) error {
	if v.readOnly {
		return nil
	}
	for batch := range slices.Chunk(entries, entriesPerSend) {
		recs := make([]protocol.Record, len(batch))
		for i, e := range batch {
			var found bool
			var err error
			if recs[i], found, err = v.c.local.read(e); err != nil {
				return localError{err}
			} else if !found {
				return errors.New("a checkpoint has replaced the entries that were being sent")
			}
		}
		if err := v.remote.Store(ctx, recs); err != nil {
			return err
		}
		for _, e := range batch {
			v.sent[e.stamp.Slot] = true
		}
	}
	return nil
}

// fetch learns the entries in those slots that this peer does not have, and reports whether there were any.
func (v *visit) fetch(ctx context.Context, slots map[protocol.Slot]bool) (bool, error) {
	c := v.c
	unknown := func() (list []protocol.Slot) {
		for slot := range slots {
			if !v.foreign[slot] && !c.local.has(slot) {
				list = append(list, slot)
			}
		}
		return list
	}
	if len(unknown()) == 0 {
		return false, nil
	}
	if err := c.fetching.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer c.fetching.Release(1)
	return true, v.remote.Fetch(ctx, unknown(), func(rec protocol.Record) error {
		if !records.IsEntry(rec, c.cfg.Self.Member) {
			v.foreign[rec.Slot()] = true
			return nil
		}
		if err := c.local.learn(rec); err != nil {
			return localError{err}
		}
		return nil
	})
}
