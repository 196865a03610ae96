package catalogue

import (
	"cmp"
	"slices"
	"time"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/protocol"
)

// attendance is what a writer remembers of its visits across restarts. So witnesses can be changed although they are
// never up together, and one counts as away although the owner never runs for that long.
type attendance struct {
	// Heard is empty unless the witnesses are being changed.
	Heard  []heard   `cbor:"1,keyasint,omitempty"`
	Silent []silence `cbor:"2,keyasint,omitempty"`
	// Confirmed is localCopy.confirmed.
	Confirmed graph.Mark `cbor:"3,keyasint,omitempty"`
}

// heard is one element of Graph.Visits.
type heard struct {
	_       struct{} `cbor:",toarray"`
	Witness graph.Witness
	At      graph.Mark
}

// silence says that a member has failed every visit since a time, in seconds since 1970.
type silence struct {
	_      struct{} `cbor:",toarray"`
	Member protocol.MemberID
	Since  int64
}

// noteSilence notes the outcome of a visit. The caller holds mu.
func (l *localCopy) noteSilence(member protocol.MemberID, silent bool) {
	if !silent {
		delete(l.silentSince, member)
	} else if _, before := l.silentSince[member]; !before {
		l.silentSince[member] = time.Now().Unix()
	}
}

// silence gives the time for which the member has failed every visit.
func (l *localCopy) silence(member protocol.MemberID) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if since, silent := l.silentSince[member]; silent {
		return time.Since(time.Unix(since, 0))
	}
	return 0
}

// saveVisits writes nothing if nothing has changed, as is usual.
func (l *localCopy) saveVisits() error {
	l.writing.Lock()
	defer l.writing.Unlock()
	a := view(l, func(g *graph.Graph) (a attendance) {
		if !g.Settled() {
			for w, at := range g.Visits() {
				a.Heard = append(a.Heard, heard{Witness: w, At: at})
			}
		}
		for member, since := range l.silentSince {
			a.Silent = append(a.Silent, silence{Member: member, Since: since})
		}
		a.Confirmed = l.confirmed
		return a
	})
	slices.SortFunc(a.Heard, func(a, b heard) int { return compareWitnesses(a.Witness, b.Witness) })
	slices.SortFunc(a.Silent, func(a, b silence) int { return slices.Compare(a.Member[:], b.Member[:]) })
	return writeNote(l, visitsKey, a)
}

func (l *localCopy) loadVisits() error {
	a, err := readNote[attendance](l, visitsKey)
	for _, h := range a.Heard {
		l.graph.Heard(h.Witness, h.At)
	}
	l.confirmed = min(a.Confirmed, l.graph.End())
	for _, s := range a.Silent {
		l.silentSince[s.Member] = s.Since
	}
	return err
}

func compareWitnesses(a, b graph.Witness) int {
	return cmp.Or(slices.Compare(a.Member[:], b.Member[:]), cmp.Compare(a.Incarnation, b.Incarnation))
}
