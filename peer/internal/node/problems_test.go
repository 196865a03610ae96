package node_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/metrics"
	"github.com/ringvault/ringvault/peer/internal/api/web"
	"github.com/ringvault/ringvault/peer/internal/status"
	"github.com/ringvault/ringvault/peer/internal/test/memring"
)

// observer looks at a peer's problems through STATE, the page and the metrics together.
type observer struct {
	*memring.Ring
	t *testing.T
	// begun and ended have the kinds that all three were seen to have, and then to lack.
	begun, ended map[client.Kind]bool
}

// agreed gives the peer's STATE, and fails unless the page and the metrics have the same problems and verdict.
func (o observer) agreed(name string) (client.State, error) {
	state, parts := o.State(name), o.Parts(name)
	get := func(h http.Handler) []byte {
		response := httptest.NewRecorder()
		h.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/", nil))
		return response.Body.Bytes()
	}
	var page client.State // the page's summary has the fields "problems" and "verdict" too
	if err := json.Unmarshal(get(web.Overview(web.Config{Watch: parts.Watch, Journal: parts.Journal, Log: slog.New(slog.DiscardHandler)})), &page); err != nil {
		return state, err
	}
	same := func(a, b client.Finding) bool {
		return a.ID == b.ID && a.Since.Equal(b.Since) && a.Command == b.Command && slices.Equal(a.Members, b.Members) && slices.Equal(a.Paths, b.Paths)
	}
	if !slices.EqualFunc(state.Problems, page.Problems, same) || state.Verdict != page.Verdict || len(state.Warnings) != len(state.Problems) {
		return state, fmt.Errorf("STATE has %v and %v, and the page %v and %v", state.Verdict, state.Problems, page.Verdict, page.Problems)
	}
	exported := string(get(metrics.Handler(parts.Watch, parts.Journal)))
	lines := []string{fmt.Sprintf("ringvault_verdict{level=%q} 1", state.Verdict.Level)}
	for _, kind := range status.Kinds() {
		lines = append(lines, fmt.Sprintf("ringvault_problems{kind=%q,severity=%q} %d", kind, status.SeverityOf(kind), len(ofKind(state.Problems, kind))))
	}
	for _, line := range lines {
		if !strings.Contains(exported, line+"\n") {
			return state, fmt.Errorf("the metrics lack %s", line)
		}
	}
	return state, nil
}

func ofKind(problems []client.Finding, kind client.Kind) []client.Finding {
	return slices.DeleteFunc(slices.Clone(problems), func(p client.Finding) bool { return p.Kind != kind })
}

// sees waits until the peer has a problem of the kind that says each text, and gives it.
func (o observer) sees(name string, kind client.Kind, texts ...string) (found client.Finding) {
	o.t.Helper()
	o.Await(fmt.Sprintf("%s has the problem %s", name, kind), func() error {
		state, err := o.agreed(name)
		if err != nil {
			return err
		}
		for _, found = range ofKind(state.Problems, kind) {
			if !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(found.String(), text) }) {
				return nil
			}
		}
		return fmt.Errorf("it has %q", state.Warnings)
	})
	o.begun[kind] = true
	return found
}

// seesEnd waits until the peer has counted its chunks, and has no problem of the kinds.
func (o observer) seesEnd(name string, kinds ...client.Kind) {
	o.t.Helper()
	o.Await(fmt.Sprintf("%s is rid of %v", name, kinds), func() error {
		state, err := o.agreed(name)
		if slices.ContainsFunc(state.Problems, func(p client.Finding) bool { return p.Kind == "not_counted" || slices.Contains(kinds, p.Kind) }) {
			return fmt.Errorf("it has %q", state.Warnings)
		}
		return err
	})
	for _, kind := range kinds {
		o.ended[kind] = o.begun[kind]
	}
}

// safe ends the test unless the peer has no problem at all now.
func (o observer) safe(name string) {
	o.t.Helper()
	if s := o.State(name); s.Verdict.Level != client.LevelSafe || len(s.Warnings) > 0 {
		o.t.Fatalf("%s says %v, and %q", name, s.Verdict, s.Warnings)
	}
}

// scenario brings problems about in a ring of so many peers, and ends them.
type scenario struct {
	peers int
	kinds []client.Kind
	run   func(*testing.T, observer)
}

// final are the kinds that never end.
var final = []client.Kind{"revoked", "superseded"}

func TestEveryKindOfProblemIsSeenEverywhereAndEnds(t *testing.T) {
	t.Parallel()
	untested := status.Kinds()
	for _, name := range slices.Sorted(maps.Keys(scenarios)) {
		s := scenarios[name]
		untested = slices.DeleteFunc(untested, func(kind client.Kind) bool { return slices.Contains(s.kinds, kind) })
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			memring.Run(t, s.peers, func(t *testing.T, r *memring.Ring) {
				o := observer{r, t, map[client.Kind]bool{}, map[client.Kind]bool{}}
				s.run(t, o)
				for _, kind := range s.kinds {
					if !o.begun[kind] || !o.ended[kind] && !slices.Contains(final, kind) {
						t.Errorf("the scenario has not seen %s begin and end", kind)
					}
				}
			})
		})
	}
	if len(untested) > 0 {
		t.Errorf("no scenario has the kinds %v", untested)
	}
}
