//go:build chaos && linux

package chaos

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// overlay gives the flag of go build that changes one place in a file of the project.
func overlay(t *testing.T, file, old, changed string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("../../..", file))
	if err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile(path)
	if err != nil || bytes.Count(source, []byte(old)) != 1 {
		t.Fatalf("%s has no single place with %q: %v", path, old, err)
	}
	altered, list := filepath.Join(t.TempDir(), "changed.go"), filepath.Join(t.TempDir(), "overlay.json")
	replacements, err := json.Marshal(map[string]map[string]string{"Replace": {path: altered}})
	err = errors.Join(err, os.WriteFile(list, replacements, 0o600), os.WriteFile(altered, bytes.Replace(source, []byte(old), []byte(changed), 1), 0o600))
	if err != nil {
		t.Fatal(err)
	}
	return "-overlay=" + list
}

// TestPlantedFaultIsCaught runs the chaos on a build whose holders drop a copy that nobody has taken over.
func TestPlantedFaultIsCaught(t *testing.T) {
	t.Parallel()
	fault := overlay(t, "peer/internal/holder/handover.go", "\treturn errNoTarget\n", "\treturn nil\n")
	run := exec.Command(os.Args[0], "-test.run", "TestChaos", "-for", "0")
	run.Env = append(os.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" "+fault)
	if out, err := run.CombinedOutput(); err == nil || !bytes.Contains(out, []byte("LOST: the acknowledged snapshot")) {
		t.Fatalf("the run did not find a loss: %v\n%s", err, out)
	}
}
