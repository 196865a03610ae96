package rig

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Edit replaces the one place in a source file that has the text Old. File is relative to the module's root.
type Edit struct{ File, Old, New string }

// Overlay gives the flag of go build and go test that compiles the project with the edits, and leaves its files as they
// are. It ends the test unless each edit matches exactly one place, so an edit cannot silently outlive its code.
func Overlay(t testing.TB, edits ...Edit) string {
	t.Helper()
	out, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		t.Fatal("cannot find the module's root:", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(out)))
	replace := map[string]string{}
	for _, edit := range edits {
		path := filepath.Join(root, edit.File)
		from, edited := replace[path]
		if !edited {
			from, replace[path] = path, filepath.Join(t.TempDir(), filepath.Base(path))
		}
		source, err := os.ReadFile(from)
		if err != nil {
			t.Fatal(err)
		}
		if n := bytes.Count(source, []byte(edit.Old)); n != 1 {
			t.Fatalf("%s has %d places with %q, and an edit needs exactly one", edit.File, n, edit.Old)
		}
		if err := os.WriteFile(replace[path], bytes.Replace(source, []byte(edit.Old), []byte(edit.New), 1), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	list := filepath.Join(t.TempDir(), "overlay.json")
	encoded, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	if err = errors.Join(err, os.WriteFile(list, encoded, 0o600)); err != nil {
		t.Fatal(err)
	}
	return "-overlay=" + list
}

// FailsWith runs go test with the arguments in the current directory, on the project with the edits, and gives the
// output. It ends the test unless a test fails there: a build that fails proves nothing about the edits.
func FailsWith(t testing.TB, edits []Edit, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", append([]string{"test", "-count=1", "-vet=off", Overlay(t, edits...)}, args...)...).CombinedOutput()
	if err == nil || !bytes.Contains(out, []byte("--- FAIL")) {
		t.Fatalf("go test %s should have a failing test with the edits %q, but it ends with the error %v:\n%s", strings.Join(args, " "), edits, err, out)
	}
	return string(out)
}
