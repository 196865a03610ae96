package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
)

func TestFlagsOfOneNameAgreeOnTakingAValue(t *testing.T) {
	takes := map[string]bool{}
	for _, cmd := range allCommands() {
		for _, flag := range append(commonFlags(), cmd.flags...) {
			name := flag.Names()[0]
			if before, seen := takes[name]; seen && before != takesValue(flag) {
				t.Errorf("--%s of %s differs from another of that name", name, cmd.name)
			}
			takes[name] = takesValue(flag)
		}
	}
}

func TestEveryExampleParses(t *testing.T) {
	for _, cmd := range allCommands() {
		if len(cmd.examples) == 0 {
			t.Errorf("%s has no example", cmd.name)
		}
		for _, example := range cmd.examples {
			args, err := splitWords(strings.FieldsFunc(example, func(r rune) bool { return strings.ContainsRune("<>|", r) })[0])
			line, c := splitLine(args), newCall(session{})
			words, chooseErr := c.selectCommand(line.words)
			c.ctx = t.Context()
			if err := errors.Join(err, chooseErr, c.checkFlags(line), c.parseFlags(line), c.checkArgs(cmd.args, words)); err != nil || c.command.name != cmd.name {
				t.Errorf("%s: it runs %s: %v", example, c.command.name, err)
			}
		}
	}
}

func TestManualHasEveryVerbAndFlag(t *testing.T) {
	manual, err := os.ReadFile("../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, cmd := range shownCommands() {
		words := []string{cmd.name}
		for _, doc := range flagDocs(cmd.flags) {
			if cmd.isVerb() {
				words = append(words, "--"+doc.name)
			}
		}
		for _, word := range words {
			if !bytes.Contains(manual, []byte(word)) {
				t.Errorf("the manual lacks %s", word)
			}
		}
	}
}

func printed(t *testing.T, use func(*printer)) string {
	t.Helper()
	var out bytes.Buffer
	p := newCall(session{stdout: &out, stderr: &out}).printer
	use(p)
	if err := p.out.Flush(); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestStateShowsTheWeakestChunksAndEscapesNames(t *testing.T) {
	degree := client.Degree{Data: 1, Parity: 2}
	file := client.File{Path: "/a\x1b[2J\xff", Degree: degree, Health: client.Degraded}
	for i := range 100 {
		file.Chunks = append(file.Chunks, client.OwnChunk{ID: client.ID{byte(i)}, Degree: degree, Perceived: 3 - i/99})
	}
	state := client.State{Peer: client.Status{Zone: "z\a"}, Health: client.Degraded, Files: []client.File{file}}
	got := printed(t, func(p *printer) { stateView{printer: p, State: state}.print() })
	for _, want := range []string{`/a\x1b[2J\xff`, `z\a`, "DEGRADED", "630000000000  3        2\n", "and 92 more"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

func TestListingIsOneJSONObjectEvenWhenItFails(t *testing.T) {
	for n := range 3 {
		for _, failure := range []error{nil, errors.New("cut")} {
			text := printed(t, func(p *printer) {
				p.json = true
				list := &listing[int]{printer: p, key: "items"}
				for i := range n {
					if err := list.add(i); err != nil {
						t.Fatal(err)
					}
				}
				if err := list.end(failure, "last", 1); !errors.Is(err, failure) {
					t.Fatal(err)
				}
			})
			if n == 0 && failure != nil && text == "" {
				continue // the failure is then the whole object
			}
			var got struct {
				Items []int
				Error *client.Error
			}
			if err := json.Unmarshal([]byte(text), &got); err != nil || len(got.Items) != n || (got.Error == nil) != (failure == nil) {
				t.Errorf("%s: %v", text, err)
			}
		}
	}
}

func TestDescriptions(t *testing.T) {
	if got := describeProgress(client.Progress{Bytes: 20e6, TotalBytes: 95e6}, 2*time.Second); got != "20 MB of 95 MB, 10 MB/s, 8s left" {
		t.Error(got)
	}
	if got := describeEntry(client.Entry{Type: "dir", Mode: 0o5754}); !strings.HasPrefix(got, "drwsr-xr-T ") {
		t.Error(got)
	}
	for typed, want := range map[string]string{"ba": "BACKUP ", "re": "RE", "pu": "PUT", "x": ""} {
		if got, _, _ := completeVerb(typed, len(typed), '\t'); got != want {
			t.Errorf("%q completes to %q", typed, got)
		}
	}
}

func FuzzSplitLine(f *testing.F) {
	f.Add("p BACKUP --exclude -x - -3 -- --json")
	f.Fuzz(func(t *testing.T, text string) {
		args, _ := splitWords(text)
		line := splitLine(args)
		var again []string
		for _, given := range line.flags {
			if given.known && !given.lacksValue {
				again = append(again, given.text)
			}
		}
		if got := splitLine(slices.Concat(again, []string{"--"}, line.words)); !slices.Equal(got.words, line.words) || len(got.flags) != len(again) {
			t.Fatalf("%q is %+v, and then %+v", args, line, got)
		}
	})
}
