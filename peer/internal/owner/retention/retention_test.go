package retention

import (
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
	"github.com/ringvault/ringvault/protocol"
)

const day = 24 * time.Hour

func marks(in Input) (marks string) {
	if in.Zone == nil {
		in.Zone = time.UTC
	}
	for _, d := range Decide(in) {
		marks += map[bool]string{true: "k", false: "."}[d.Stays()]
	}
	return marks
}

func kept(snapshots []graph.Snapshot, rules client.Retention) string {
	return marks(Input{Snapshots: snapshots, Rules: []Rules{{Keep: &rules}}})
}

// madeAt gives snapshots with data, made so long after the start of 2026.
func madeAt(times ...time.Duration) (snapshots []graph.Snapshot) {
	for _, at := range times {
		snapshots = append(snapshots, graph.Snapshot{Bytes: 1, Started: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC).Add(at).UnixNano()})
	}
	return snapshots
}

func TestBadRunsDoNotPushOutTheLastGoodOne(t *testing.T) {
	if got := kept([]graph.Snapshot{{Bytes: 1}, {Bytes: 1}, {}, {}, {Bytes: 1}}, client.Retention{Last: 2}); got != ".k.kk" {
		t.Errorf("empty snapshots took the place of one with data: %s", got)
	}
	kinds := map[rune]graph.Snapshot{'g': {Bytes: 1}, 'p': {Bytes: 1, Skipped: 1}, 'e': {}, 'f': {Bytes: 1, Fork: true}, 'u': {Bytes: 1, Unconfirmed: true}, 'P': {Pinned: true}}
	for runs, want := range map[string]string{"ggg": "..k", "ggpp": ".k.k", "ggee": ".k.k", "ggppee": ".k.k.k", "ppee": ".k.k", "eee": "..k", "gfgf": ".k.k", "gguu": ".k.k", "gPgg": ".k.k"} {
		var snapshots []graph.Snapshot
		for _, kind := range runs {
			snapshots = append(snapshots, kinds[kind])
		}
		if got := kept(snapshots, client.Retention{Last: 1}); got != want {
			t.Errorf("of the good, partial, empty, forked, unconfirmed and pinned runs %s it keeps %s, want %s", runs, got, want)
		}
	}
}

func TestRules(t *testing.T) {
	const hour, year = time.Hour, 365 * day
	regular := madeAt(-14*hour, 29*day+10*hour, 31*day+9*hour, 32*day+9*hour, 32*day+23*hour, 34*day+8*hour)
	for name, c := range map[string]struct {
		snapshots []graph.Snapshot
		rules     client.Retention
		want      string
	}{
		"last":      {regular, client.Retention{Last: 2}, "....kk"},
		"hourly":    {madeAt(0, hour, hour+time.Minute, 5*hour), client.Retention{Hourly: 2}, "..kk"},
		"daily":     {regular, client.Retention{Daily: 3}, "..k.kk"},
		"weekly":    {regular, client.Retention{Weekly: 3}, "k.k..k"},
		"monthly":   {regular, client.Retention{Monthly: 2}, ".k...k"},
		"yearly":    {regular, client.Retention{Yearly: 2}, "k....k"},
		"within":    {regular, client.Retention{Within: 47 * hour}, "...kkk"},
		"two rules": {regular, client.Retention{Last: 1, Monthly: 99}, "kk...k"},

		"a window shorter than the usual pause": {madeAt(0, day, 2*day, 3*day), client.Retention{Within: hour}, "...k"},
		"a window of seconds":                   {madeAt(0, 5*time.Second), client.Retention{Within: time.Second}, ".k"},
		"one run years ahead":                   {madeAt(0, day, 2*day, 3*day, 5*year), client.Retention{Within: 2 * day}, ".kkkk"},
		"the second run years ahead":            {madeAt(0, 5*year), client.Retention{Within: 30 * day}, "kk"},
		"one run days ahead":                    {madeAt(0, day, 2*day, 3*day, 20*day), client.Retention{Within: 7 * day}, "kkkkk"},
		"a clock that stays ahead":              {madeAt(0, day, 2*day, 3*day, 5*year, 5*year+day), client.Retention{Within: 4 * day}, ".kkkkk"},
		"a whole window after the jump":         {madeAt(0, day, 5*year, 5*year+day, 5*year+2*day), client.Retention{Within: 2 * day}, "..kkk"},
		"a clock that is put right":             {madeAt(0, day, 2*day, 5*year, 4*day), client.Retention{Within: 2 * day}, "..kkk"},
		"a wrong time ages out":                 {madeAt(0, 5*year, 2*day, 3*day, 4*day, 5*day), client.Retention{Within: day}, "....kk"},
		"a wrong year takes no year's place":    {madeAt(-day, 0, 5*year, 2*day), client.Retention{Yearly: 2}, "k.kk"},
		"a clock that is set back":              {madeAt(0, day, -6*year), client.Retention{Daily: 1}, ".kk"},
		"a window after the clock is set back":  {madeAt(0, day, -6*year), client.Retention{Within: hour}, "kkk"},
		"long pauses do not keep everything":    {madeAt(0, 1, 2, 7*day, 7*day+1, 7*day+2, 14*day, 14*day+1, 14*day+2), client.Retention{Within: day}, "...kkkkkk"},
	} {
		if got := kept(c.snapshots, c.rules); got != c.want {
			t.Errorf("%s: %+v keeps %s, want %s", name, c.rules, got, c.want)
		}
	}
}

func TestHoursAreThoseOfTheZone(t *testing.T) {
	in := Input{Snapshots: madeAt(20*time.Minute, 40*time.Minute), Rules: []Rules{{Keep: &client.Retention{Hourly: 2}}}}
	utc := marks(in)
	if in.Zone = time.FixedZone("India", 5*3600+1800); utc != ".k" || marks(in) != "kk" {
		t.Errorf("it keeps %s in UTC and %s in India", utc, marks(in))
	}
}

func TestWrongTime(t *testing.T) {
	now := time.Unix(0, madeAt(10 * day)[0].Started)
	for name, c := range map[string]struct {
		snapshots []graph.Snapshot
		now       time.Time
		want      int
	}{
		"a holiday":                    {madeAt(-30*day, -29*day, 10*day), now, -1},
		"a backup each year":           {madeAt(-730*day, -365*day, 0), now, -1},
		"the clock is still ahead":     {madeAt(0, day, 2000*day), now.Add(2000 * day), 2},
		"the clock has been put right": {madeAt(0, 2000*day, 2*day), now, 1},
	} {
		if got, found := WrongTime(c.snapshots, c.now); found != (c.want >= 0) || found && got.Started != c.snapshots[c.want].Started {
			t.Errorf("%s: it finds %v, dated %s", name, found, time.Unix(0, got.Started))
		}
	}
}

func TestWhatAnyScheduleKeepsStays(t *testing.T) {
	last := func(schedule, n int) Rules { return Rules{&client.Retention{Last: n}, schedule} }
	for name, c := range map[string]struct {
		// made has the schedule of each snapshot, and 0 for one made by hand.
		made  string
		rules []Rules
		want  string
	}{
		"the larger count":               {"1212", []Rules{last(1, 100), last(2, 1)}, "kkkk"},
		"another's runs use up no count": {"111222", []Rules{last(1, 2), last(2, 1)}, ".kk.kk"},
		"a schedule without rules":       {"012122", []Rules{{Schedule: 1}, last(2, 1)}, "kk.k.k"},
		"a schedule that was replaced":   {"111222", []Rules{last(2, 1), last(3, 3)}, "kkkkkk"},
		"backups by hand count":          {"1100", []Rules{last(1, 2)}, "..kk"},
	} {
		in := Input{Rules: c.rules}
		for _, schedule := range c.made {
			in.Snapshots = append(in.Snapshots, graph.Snapshot{Bytes: 1, Schedule: int(schedule - '0')})
		}
		if got := marks(in); got != c.want {
			t.Errorf("%s: of %s it keeps %s, want %s", name, c.made, got, c.want)
		}
	}
}

// health implements Health for snapshots that have their margin in Files. It says whether holders are off.
type health bool

func (health) Margin(s graph.Snapshot) int { return int(s.Files) }
func (off health) HoldersOff() bool        { return bool(off) }

func TestASaferSnapshotStaysUntilANewerOneIsAtItsDegree(t *testing.T) {
	// Each snapshot is two digits: its copies when it was made, with 0 for unknown, and its copies now.
	for runs, want := range map[string]string{
		"33 33 11":     ".kk",
		"31 31 11 11":  ".k.k",
		"03 01 11":     "k.k",
		"01 01 11":     "..k",
		"01 01 11 off": "kkk",
		"01 01 32 off": "..k",
		"03 02 22 11":  "k.kk",
		"01 11 off":    "kk",
		"33 13":        ".k",
		"32 32":        ".k",
		"33 31":        "kk",
		"22 22 22":     "..k",
		"22 22 11":     ".kk",
	} {
		runs, off := strings.CutSuffix(runs, " off")
		in := Input{Rules: []Rules{{Keep: &client.Retention{Last: 1}}}, Health: health(off)}
		for run := range strings.FieldsSeq(runs) {
			in.Snapshots = append(in.Snapshots, graph.Snapshot{Bytes: 1, Degree: protocol.Degree{Data: 1, Parity: 2}, Margin: run[0] - '0', Files: int64(run[1] - '0')})
		}
		if got := marks(in); got != want {
			t.Errorf("of %s it keeps %s, want %s", runs, got, want)
		}
	}
}

func TestWhenALastCopyIsDeletedByHandTheOneBeforeStays(t *testing.T) {
	missed := func(last byte) []graph.Missed {
		return []graph.Missed{{Last: graph.SnapshotID{last}, Order: int64(last), Paths: [][]byte{[]byte("disk")}}}
	}
	// Snapshots 1, 2 and 4 saw the disk, and 4 was deleted.
	all := []graph.Snapshot{{Order: 1}, {Order: 2}, {Order: 3, Missed: missed(2)}, {Order: 5, Missed: missed(4)}, {Order: 6, Missed: missed(4)}}
	for i := range all {
		all[i].ID[0] = byte(all[i].Order)
	}
	if got := kept(all, client.Retention{Last: 1}); got != ".kk.k" {
		t.Errorf("it keeps %s", got)
	}
}
