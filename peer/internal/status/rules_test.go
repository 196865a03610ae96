package status

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

var (
	noon        = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	threeCopies = client.Degree{Data: 1, Parity: 2}
)

func memberID(n int) client.ID { return client.ID{byte(n)} }

// healthy gives the facts of peer1, which has backed /home/a up at degree 3 in a ring of five.
func healthy() Facts {
	f := Facts{Now: noon, Fresh: true, Local: Local{Peer: client.Status{Name: "peer1", Member: memberID(1)}, Room: 1e11, Disk: 1e12, KitPrinted: true}}
	for n := 1; n <= 5; n++ {
		f.Members = append(f.Members, Member{Member: client.Member{ID: memberID(n), Name: "peer" + string(rune('0'+n)), Status: "up"}, Room: 1e11})
	}
	f.Chunks = Chunks{Healthy: 4}
	f.Paths = []Path{{
		File:   client.File{Path: "/home/a", ID: client.ID{0xaa}, Degree: threeCopies, Spare: 2},
		Newest: client.Snapshot{Files: 1, Bytes: 100}, Counts: f.Chunks,
	}}
	f.Schedules = []client.Schedule{{ID: 7, Cron: "@daily", Backup: client.BackupRequest{Path: "/home/a"}, Next: noon.Add(time.Hour)}}
	return f
}

// set gives the members of those numbers a status.
func (f *Facts) set(status string, members ...int) {
	for _, n := range members {
		f.Members[n-1].Status, f.Members[n-1].OffSince = status, noon.Add(-5*time.Minute)
	}
}

// onlyOn leaves one chunk with just these holders.
func (f *Facts) onlyOn(holders ...int) {
	s := Shortfall{Owner: memberID(1), Degree: threeCopies, Size: 1000}
	for _, n := range holders {
		s.Holders = append(s.Holders, memberID(n))
	}
	p := &f.Paths[0]
	p.Spare, f.Chunks = len(holders)-1, Chunks{Healthy: 3, Lost: 1}
	if len(holders) > 0 {
		p.Shortfalls, f.Chunks = []Shortfall{s}, Chunks{Healthy: 3, Degraded: 1}
	}
	p.Counts = f.Chunks
}

// due makes the schedule due since then, and has a backup of the path run that began and last moved so long ago.
func (f *Facts) due(since time.Duration, path string, began, moved time.Duration) {
	if f.Schedules[0].Next = noon.Add(-since); path != "" {
		f.Jobs = []events.Job{{Kind: events.Backup, Subject: path, Started: noon.Add(-began), Moved: noon.Add(-moved)}}
	}
}

const day = 24 * time.Hour

// Each case changes the healthy facts. It gives the kinds in their order, the verdict, and a text that must be said.
var cases = []struct {
	name   string
	change func(*Facts)
	kinds  string
	level  client.Level
	says   string
}{
	{"healthy", func(*Facts) {}, "", "safe", "Your data is safe"},
	{"no backups", func(f *Facts) { f.Backups, f.Fresh, f.KitPrinted = Backups{}, false, false }, "", "empty", "Nothing is backed up"},
	{"members that are gone or hold nothing", func(f *Facts) { f.set("left", 3); f.set("revoked", 4); f.set("client", 5) }, "", "safe", ""},
	{"an old backup by hand", func(f *Facts) { f.Schedules, f.Paths[0].Newest.Time = nil, noon.Add(-900*day) }, "", "safe", ""},

	{"lost", func(f *Facts) { f.set("down", 2); f.onlyOn() }, "data_lost holder_off", "at_risk", "1 of 4 chunks cannot be read from the peers that answer; start peer2, which"},
	{"a tree out of reach", func(f *Facts) { f.Paths[0].Unlisted, f.Paths[0].Unreadable = true, true }, "data_lost", "at_risk", "/home/a cannot be restored"},
	{"one copy short", func(f *Facts) { f.set("down", 4); f.onlyOn(2, 3) }, "below_degree holder_off", "degraded", "repairs this by itself"},
	{"too low a degree", func(f *Facts) { f.Paths[0].Weak = true }, "below_degree", "degraded", "a lower degree"},
	{"one copy left", func(f *Facts) { f.onlyOn(2) }, "nothing_to_spare below_degree", "at_risk", "one more holder could destroy the backup of /home/a"},
	{"degree 1", func(f *Facts) { f.Paths[0].Spare = 0 }, "nothing_to_spare", "at_risk", "testapp peer1 BACKUP /home/a 3"},
	{"two of four off", func(f *Facts) { f.set("down", 4, 5); f.onlyOn(2, 3) }, "too_few_holders below_degree holder_off holder_off", "degraded", "peer4 and peer5 are off: start them, or add a peer."},
	{"only the holders have room", func(f *Facts) { f.onlyOn(2, 3); f.Members[3].Room, f.Members[4].Room = 999, 0 }, "too_few_holders below_degree", "degraded", "peer4 and peer5 have no room; lend more space"},
	{"only the holders are full", func(f *Facts) { f.onlyOn(2, 3); f.Members[1].Room, f.Members[2].Room = 0, 0 }, "below_degree", "degraded", "repairs this by itself"},
	{"a ring too small", func(f *Facts) { f.onlyOn(2, 3); f.Members = f.Members[:3] }, "too_few_holders below_degree", "degraded", "more than the ring has; add a peer"},
	{"the takers have yet to answer", func(f *Facts) { f.onlyOn(2, 3); f.set("unknown", 4, 5) }, "below_degree not_counted", "degraded", "not known yet whether a peer can take"},
	{"off, and replaced", func(f *Facts) { f.set("down", 5) }, "holder_off", "attention", "peer5 is off, and has not answered for 5 minutes; the backups of peer1 are at their degree"},
	{"off with another's data", func(f *Facts) {
		f.set("down", 4, 5)
		f.Arc = []Shortfall{{Owner: memberID(2), Degree: threeCopies, Holders: []client.ID{memberID(1), memberID(3)}, Away: []client.ID{memberID(4)}}}
	}, "holder_off holder_off repair_blocked", "attention", "the backups of peer2 lack copies"},
	{"a revoked member's data", func(f *Facts) {
		f.set("revoked", 2, 4, 5)
		f.Arc = []Shortfall{{Owner: memberID(2), Degree: threeCopies, Holders: []client.ID{memberID(1)}}}
	}, "", "safe", ""},
	{"all off", func(f *Facts) { f.set("down", 2, 3); f.Members, f.Fresh = f.Members[:3], false }, "ring_unreachable not_counted holder_off holder_off", "unknown", "are off: start them."},

	{"an old count", func(f *Facts) { f.Fresh = false }, "not_counted", "unknown", "Not counted yet"},
	{"chunks without a count", func(f *Facts) { f.Paths[0].Counts, f.Paths[0].Spare = Chunks{Unknown: 4}, 0 }, "not_counted", "unknown", "/home/a are not counted yet"},
	{"chunks not listed", func(f *Facts) { f.Paths[0].Unlisted = true }, "not_counted", "unknown", ""},

	{"empty", func(f *Facts) { f.Paths[0].Newest.Bytes = 0 }, "snapshot_empty", "degraded", "snapshot of /home/a has no data"},
	{"skipped", func(f *Facts) { f.Paths[0].Newest.Skipped, f.Paths[0].Unseen = 4, []client.Path{"/home/a/x\n"} }, "snapshot_skipped", "degraded", `4 files were skipped or kept changing, such as /home/a/x\n`},
	{"failed", func(f *Facts) { f.Schedules[0].Last = &client.ScheduleRun{Error: "no such file"} }, "schedule_failed", "degraded", "no snapshot of /home/a: no such file"},
	{"failed, with no backup", func(f *Facts) { f.Backups, f.Schedules[0].Last = Backups{}, &client.ScheduleRun{} }, "schedule_failed", "at_risk", ""},
	{"a little late", func(f *Facts) { f.due(30*time.Minute, "/other", time.Hour, 0) }, "", "safe", ""},
	{"late for its period", func(f *Facts) { f.Schedules[0].Cron = "@every 10m"; f.due(11*time.Minute, "", 0, 0) }, "schedule_overdue", "degraded", "overdue by 11 minutes"},
	{"behind another", func(f *Facts) { f.due(3*time.Hour, "/other", day, 0) }, "schedule_overdue", "degraded", "waits behind the backup of /other"},
	{"a long run", func(f *Facts) { f.due(3*time.Hour, "/home/a", 3*time.Hour, 0) }, "", "safe", ""},
	{"a run without end", func(f *Facts) { f.due(2*day, "/home/a", 2*day, 0) }, "schedule_overdue", "degraded", "under way"},
	{"a run that makes up", func(f *Facts) { f.due(9*time.Hour, "/home/a", time.Minute, 0) }, "schedule_overdue", "degraded", "under way"},
	{"a run that hangs", func(f *Facts) { f.due(3*time.Hour, "/home/a", 3*time.Hour, 2*time.Hour) }, "schedule_overdue", "degraded", "no progress for 2 hours"},

	{"a disk is gone", func(f *Facts) {
		f.Paths[0].Unmounted = []Unmounted{{Paths: []client.Path{"/home/a/usb"}, Last: client.Snapshot{ID: "ab"}}}
	}, "disk_unmounted", "degraded", "had /home/a/usb was not mounted, so retention rules spare snapshot ab"},
	{"paused", func(f *Facts) {
		f.Schedules[0].Paused, f.Schedules[0].Next, f.Schedules[0].Last = true, time.Time{}, &client.ScheduleRun{}
	}, "schedule_paused", "attention", "SCHEDULE resume 7"},
	{"a degree out of reach", func(f *Facts) {
		f.Schedules[0].Backup.Degree, f.Schedules[0].Last = client.Degree{Data: 1, Parity: 15}, &client.ScheduleRun{Snapshot: "ab", Partial: true}
	}, "schedule_failed", "degraded", "did not reach degree 16"},
	{"minutes for months", func(f *Facts) { f.Schedules[0].Warning = "it is 6 minutes" }, "rules_not_applied", "attention", "does not thin out /home/a: it is 6 minutes"},
	{"thinning fails", func(f *Facts) { f.Schedules[0].Last = &client.ScheduleRun{Snapshot: "ab", KeepError: "a gap"} }, "rules_not_applied", "attention", "a gap"},
	{"from the future", func(f *Facts) { f.Paths[0].Misdated = &client.Snapshot{ID: "ab", Time: noon.Add(900 * day)} }, "wrong_clock", "attention", "DELETE --snapshot ab"},

	{"no kit", func(f *Facts) { f.KitPrinted = false }, "no_kit", "attention", "testapp peer1 KIT"},
	{"catalogue not read", func(f *Facts) { f.Backups, f.Catalogue.Stale = Backups{}, true }, "catalogue_unread", "unknown", "read back"},
	{"gap", func(f *Facts) { f.Catalogue.Gaps = 2 }, "catalogue_gap", "unknown", "2 entries"},
	{"unheard", func(f *Facts) { f.Catalogue.Unheard = []string{"peer2"} }, "catalogue_unheard", "unknown", "peer2 did not answer"},
	{"unconfirmed", func(f *Facts) { f.Catalogue.Unconfirmed = true }, "catalogue_unconfirmed", "unknown", "rule out a deletion"},
	{"fork", func(f *Facts) { f.Paths[0].Tips = []client.SnapshotID{"ab", "cd"} }, "catalogue_fork", "attention", "DIFF ab cd"},
	{"superseded", func(f *Facts) { f.Catalogue.Superseded = true }, "superseded", "unknown", "recovered on another peer"},
	{"space not freed", func(f *Facts) { f.Unfreed = "no word from peer2" }, "space_not_freed", "attention", "no word from peer2"},
	{"revoked", func(f *Facts) { f.Revoked, f.Fresh = true, false; f.set("down", 2, 3, 4, 5) }, "revoked", "at_risk", "was revoked"},
	{"being revoked", func(f *Facts) { f.Threats = []Revocation{{Text: "peer2 is revoking"}} }, "being_revoked", "at_risk", "RESTORE now"},
	{"a revocation waits", func(f *Facts) { f.Proposals = []Revocation{{Text: "it waits for peer3"}} }, "revocation_waiting", "attention", "waits for peer3"},

	{"over capacity", func(f *Facts) { f.Capacity, f.Used, f.Room = new(int64(1000)), 5000, 0 }, "over_capacity", "attention", "5.0 kB"},
	{"at its capacity", func(f *Facts) { f.Capacity, f.Used, f.Room = new(int64(5000)), 5000, 0 }, "", "safe", ""},
	{"full below its capacity", func(f *Facts) { f.Capacity, f.Used, f.Room = new(int64(9000)), 5000, 0 }, "disk_full", "attention", "RECLAIM 5000B"},
	{"filled by chunks", func(f *Facts) { f.Used, f.Room = 95e10, 5e10 }, "disk_filling", "attention", "only 50 GB more"},
	{"filled by other files", func(f *Facts) { f.Room = 5e8 }, "disk_filling", "attention", "only 500 MB more"},
	{"a client's full disk", func(f *Facts) { f.Peer.ClientOnly, f.Room = true, 0 }, "", "safe", ""},
	{"rot", func(f *Facts) { f.OwnRot = Rot{Copies: 2, Last: noon} }, "rot", "attention", "2 copies"},
	{"old rot", func(f *Facts) { f.OwnRot = Rot{Copies: 2, Last: noon.Add(-8 * day)} }, "", "safe", ""},
	{"another's rot", func(f *Facts) {
		f.Rot = map[client.ID]Rot{memberID(3): {Copies: 1, Last: noon, Paths: []client.Path{"/home/a"}}}
	}, "rot_on_holder", "attention", "1 damaged copy of /home/a on peer3"},
}

func TestRules(t *testing.T) {
	untested := Kinds()
	for _, c := range cases {
		f := healthy()
		c.change(&f)
		a := Assess(f)
		var kinds []string
		ids := map[string]bool{}
		for _, p := range a.Problems {
			kinds = append(kinds, string(p.Kind))
			untested = slices.DeleteFunc(untested, func(k client.Kind) bool { return k == p.Kind })
			if ids[p.ID] || p.Since.IsZero() || p.Advice == "" || !strings.HasPrefix(p.Command, "testapp peer") {
				t.Errorf("%s: the problem is incomplete, or its ID is taken: %#v", c.name, p)
			}
			ids[p.ID] = true
		}
		said := strings.Join(append(a.Warnings(), a.Verdict.Headline, a.Verdict.Reason), "\n")
		if got := strings.Join(kinds, " "); got != c.kinds || a.Verdict.Level != c.level || !strings.Contains(said, c.says) {
			t.Errorf("%s: got %q and %s, want %q, %s and %q in:\n%s", c.name, got, a.Verdict.Level, c.kinds, c.level, c.says, said)
		}
		if slices.Contains(kinds, "too_few_holders") && strings.Contains(said, "by itself") {
			t.Errorf("%s: a repair is promised that no peer can take:\n%s", c.name, said)
		}
		if c.kinds == "not_counted" && (a.Health != client.Unknown || !a.Stale) {
			t.Errorf("%s: the health is %s, and stale is %v", c.name, a.Health, a.Stale)
		}
	}
	if len(untested) > 0 {
		t.Errorf("no case has the kinds %v", untested)
	}
}

func TestANameIsOneWordOfACommand(t *testing.T) {
	for name, want := range map[string]string{
		"büro-2":     "büro-2",
		"a; b":       "'a; b'",
		"$(x)'":      `'$(x)'\'''`,
		"a\n'\\\xff": `$'a\n\'\\\xff'`,
		"":           "''",
	} {
		if got := quote(name); got != want {
			t.Errorf("%q is quoted as %s, want %s", name, got, want)
		}
	}
}
