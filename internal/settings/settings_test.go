package settings

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
)

func folderWith(t *testing.T, text string) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, FileName), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func everything() Overrides {
	return Overrides{
		Listen: new("[::1]:4170"), Advertise: new("host.example:1"), Zone: new(`Büro "2"`), Web: new(":80"),
		Capacity: new(client.Size(12345)), LimitUpload: new(client.Size(2e6)), Reserve: new(client.Size(1 << 30)),
		RepairAfter: new(90 * time.Minute), ClientOnly: new(true), LogLevel: new(slog.LevelDebug),
	}
}

func TestEverySettingIsRemembered(t *testing.T) {
	dir := t.TempDir()
	if got, err := Load(dir); err != nil || got != Default() {
		t.Fatalf("with no file: %+v, %v", got, err)
	}
	want := Settings{"[::1]:4170", "host.example:1", `Büro "2"`, ":80", 12345, 2e6, 1 << 30, 90 * time.Minute, true, slog.LevelDebug}
	for range 2 {
		if got, err := Update(dir, everything()); err != nil || got != want {
			t.Fatalf("Update: %+v, %v", got, err)
		}
	}
	if got, err := Load(dir); err != nil || got != want {
		t.Fatalf("Load: %+v, %v", got, err)
	}
}

func TestRewriteKeepsComments(t *testing.T) {
	dir := folderWith(t, "\ufeff# mine\r\n  capacity = 5 # the old disk\r\nclient_only=true#a\r\nzone = 'attic'")
	if _, err := Update(dir, Overrides{Capacity: new(client.Unlimited), ClientOnly: new(false), Web: new(":1")}); err != nil {
		t.Fatal(err)
	}
	got, err := os.ReadFile(filepath.Join(dir, FileName))
	want := "# mine\n  capacity = \"unlimited\" # the old disk\nclient_only=false#a\nzone = 'attic'\nweb = \":1\"\n"
	if err != nil || string(got) != want {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestBadFileNamesTheLine(t *testing.T) {
	for text, want := range map[string]string{
		"\n\ncapcity = 1":           `line 3: unknown key "capcity"`,
		"# c\n[peer]":               `line 2: unknown key "peer"`,
		"zone.a = 1":                `line 1: unknown key "zone.a"`,
		"\ncapacity = 5GB":          "line 2:",
		"capacity = 'lots'":         `line 1: capacity: "lots" is not a size`,
		"repair_after = 30":         "line 1: repair_after:",
		"zone = ['a']":              "line 1: zone takes one value",
		"listen = 'localhost'":      "is not an address",
		"listen = 'localhost:1e6'":  "is not a number",
		"zone = 'a'\nzone = 'b'":    "zone",
		"reserve = 'unlimited'":     "cannot be unlimited",
		"log_level = 'loud'":        "is not one of",
		"client_only = 'sometimes'": "neither true nor false",
	} {
		if _, err := Load(folderWith(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "3s": 3 * time.Second, "1w2d12h": 9*day + day/2, "1y": 365 * day, "12mo": 365 * day, "6m": 6 * time.Minute, "1h6min": 66 * time.Minute} {
		if got, err := ParseDuration(text); err != nil || got != want {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1s", "1d-1h", "3", "soon", "6mon", "1h2mo", "293y", "292y9999h"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

func TestBareMinutes(t *testing.T) {
	for text, want := range map[string]string{"6m": "6", "1y6m": "6", "1.5m30s": "1.5", "6mo": "", "6min": "", "6ms": "", "6mo3m": "3"} {
		if got, _ := BareMinutes(text); got != want {
			t.Errorf("%q has %q bare minutes, want %q", text, got, want)
		}
	}
}

func FuzzParseDuration(f *testing.F) {
	f.Add("1y2w3d4h5.5m")
	f.Fuzz(func(t *testing.T, text string) {
		if got, _ := ParseDuration(text); got < 0 {
			t.Fatalf("%q is %v", text, got)
		}
	})
}

func FuzzRewrite(f *testing.F) {
	f.Add(template())
	f.Add("capacity = 1 # c\n'zone' = \"\"\"a\"\"\"\nclient_only = false")
	f.Fuzz(func(t *testing.T, text string) {
		doc, err := parse(text)
		if err != nil {
			return
		}
		doc, err = doc.with(everything())
		if err != nil || Default().With(doc.values) != Default().With(everything()) {
			t.Fatalf("%q became %q: %v", text, doc.text, err)
		}
	})
}
