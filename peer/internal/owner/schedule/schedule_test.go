package schedule

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
)

func open(t *testing.T, dir string) *Table {
	t.Helper()
	table, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestAddRefusesWhatCouldNeverRun(t *testing.T) {
	dir := t.TempDir()
	table, here := open(t, dir), client.BackupRequest{Path: client.Path(dir)}
	for want, s := range map[string]client.Schedule{
		"5 fields":       {Cron: "30 2 *", Backup: here},
		"above maximum":  {Cron: "61 * * * *", Backup: here},
		"never comes":    {Cron: "0 0 30 2 *", Backup: here},
		"incomplete":     {Cron: "TZ=UTC", Backup: here},
		"a second":       {Cron: "@every 10ms", Backup: here},
		"not a duration": {Cron: "@every -1h", Backup: here},
		"no such file":   {Cron: "@daily", Backup: client.BackupRequest{Path: here.Path + "/absent"}},
		"keep":           {Cron: "@daily", Backup: here, Keep: &client.Retention{}},
	} {
		if _, err := table.Add(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", s, err, want)
		}
	}
	if all := table.All(); len(all) > 0 {
		t.Errorf("the table has %+v", all)
	}
}

func TestTableOutlivesThePeerAndReusesNoID(t *testing.T) {
	dir := t.TempDir()
	odd := client.BackupRequest{Path: client.Path(dir), Excludes: []client.Path{"\xff\n"}}
	for id := 1; id <= 2; id++ {
		if _, err := open(t, dir).Add(client.Schedule{Cron: "@daily", Backup: odd}); err != nil {
			t.Fatal(err)
		}
		table := open(t, dir)
		if all := table.All(); len(all) != 1 || all[0].ID != id || all[0].Backup.Excludes[0] != odd.Excludes[0] {
			t.Fatalf("the table has %+v", all)
		}
		if first, second := table.Remove(id), table.Remove(id); first != nil || second == nil {
			t.Fatalf("removing twice gave %v and %v", first, second)
		}
	}
}

func TestOpenNamesAFileThatItCannotRead(t *testing.T) {
	for text, want := range map[string]string{`{"version": 3}`: "format version 3", `{"sched`: fileName} {
		dir := t.TempDir()
		_, err := Open(dir)
		if err = errors.Join(err, os.WriteFile(filepath.Join(dir, fileName), []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
		if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestAWindowOfMinutesFromTheFirstReleaseDeletesNothing(t *testing.T) {
	dir := t.TempDir()
	const old = `{"version": 1, "last_id": 2, "schedules": [
		{"id": 1, "cron": "@daily", "backup": {"path": "/a", "degree": "3"}, "keep": {"within_ns": 360000000000}},
		{"id": 2, "cron": "@daily", "backup": {"path": "/b", "degree": "3"}, "keep": {"within_ns": 21600000000000}}]}`
	if err := os.WriteFile(filepath.Join(dir, fileName), []byte(old), 0o600); err != nil {
		t.Fatal(err)
	}
	table := open(t, dir)
	if all := table.All(); !strings.Contains(all[0].Warning, "6mo") || table.Rules("/a")[0].Keep != nil || table.Rules("/b")[0].Keep == nil {
		t.Errorf("the table has %+v", all)
	}
}

func FuzzNext(f *testing.F) {
	for _, spec := range []string{"30 2 * * *", "@every 6h", "@every 0s", "CRON_TZ=UTC @daily", "TZ=", "*/0 * * * *"} {
		f.Add(spec)
	}
	now := time.Date(2024, 2, 29, 12, 0, 0, 5, time.UTC)
	f.Fuzz(func(t *testing.T, spec string) {
		if at, err := next(spec, now); err == nil && !at.After(now) {
			t.Errorf("%q is next at %s, which is not after %s", spec, at, now)
		}
	})
}
