package retention

import (
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

func kept(snapshots []graph.Snapshot, rules client.Retention) (marks string) {
	for _, keep := range Keep(snapshots, rules, time.UTC) {
		marks += map[bool]string{true: "k", false: "."}[keep]
	}
	return marks
}

func TestBadRunsDoNotPushOutTheLastGoodOne(t *testing.T) {
	if got := kept([]graph.Snapshot{{Bytes: 1}, {Bytes: 1}, {}, {}, {Bytes: 1}}, client.Retention{Last: 2}); got != ".k.kk" {
		t.Errorf("empty snapshots took the place of one with data: %s", got)
	}
	kinds := map[rune]graph.Snapshot{'g': {Bytes: 1}, 'p': {Bytes: 1, Skipped: 1}, 'e': {}, 'f': {Bytes: 1, Fork: true}, 'u': {Bytes: 1, Unconfirmed: true}}
	for runs, want := range map[string]string{"ggg": "..k", "ggpp": ".k.k", "ggee": ".k.k", "ggppee": ".k.k.k", "ppee": ".k.k", "eee": "..k", "gfgf": ".k.k", "gguu": ".k.k"} {
		var snapshots []graph.Snapshot
		for _, kind := range runs {
			snapshots = append(snapshots, kinds[kind])
		}
		if got := kept(snapshots, client.Retention{Last: 1}); got != want {
			t.Errorf("of the good, partial, empty, forked and unconfirmed runs %s it keeps %s, want %s", runs, got, want)
		}
	}
}

func TestRetained(t *testing.T) {
	regular := []string{"2025-12-31 10:00:00", "2026-01-30 10:00:00", "2026-02-01 09:00:00", "2026-02-02 09:00:00", "2026-02-02 23:00:00", "2026-02-04 08:00:00"}
	setBack := []string{"2026-03-01 10:00:00", "2026-03-02 10:00:00", "2020-01-01 10:00:00"}
	for _, c := range []struct {
		times []string
		rules client.Retention
		want  string
	}{
		{regular, client.Retention{Last: 2}, "....kk"},
		{regular, client.Retention{Daily: 3}, "..k.kk"},
		{regular, client.Retention{Weekly: 3}, "k.k..k"},
		{regular, client.Retention{Monthly: 2}, ".k...k"},
		{regular, client.Retention{Within: 47 * time.Hour}, "...kkk"},
		{regular, client.Retention{Last: 1, Monthly: 99}, "kk...k"},
		{setBack, client.Retention{Daily: 1}, "..k"},
		{setBack, client.Retention{Within: time.Hour}, "kkk"},
	} {
		var snapshots []graph.Snapshot
		for _, text := range c.times {
			at, err := time.Parse(time.DateTime, text)
			if err != nil {
				t.Fatal(err)
			}
			snapshots = append(snapshots, graph.Snapshot{Started: at.UnixNano()})
		}
		if got := kept(snapshots, c.rules); got != c.want {
			t.Errorf("%+v keeps %s, want %s", c.rules, got, c.want)
		}
	}
}
