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

// TestPlantedFaultIsCaught runs the chaos on a build whose holders drop a copy that nobody has taken over.
func TestPlantedFaultIsCaught(t *testing.T) {
	t.Parallel()
	const sound, faulty = "\treturn errNoTaker\n", "\treturn nil\n"
	path, err := filepath.Abs("../../peer/internal/holder/handover.go")
	if err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile(path)
	if err != nil || bytes.Count(source, []byte(sound)) != 1 {
		t.Fatalf("%s has no single place for the fault: %v", path, err)
	}
	changed, overlay := filepath.Join(t.TempDir(), "handover.go"), filepath.Join(t.TempDir(), "overlay.json")
	replacements, err := json.Marshal(map[string]map[string]string{"Replace": {path: changed}})
	err = errors.Join(err, os.WriteFile(overlay, replacements, 0o600), os.WriteFile(changed, bytes.Replace(source, []byte(sound), []byte(faulty), 1), 0o600))
	if err != nil {
		t.Fatal(err)
	}
	run := exec.Command(os.Args[0], "-test.run", "TestChaos", "-for", "0")
	run.Env = append(os.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" -overlay="+overlay)
	if out, err := run.CombinedOutput(); err == nil || !bytes.Contains(out, []byte("LOST: the acknowledged snapshot")) {
		t.Fatalf("the run did not find a loss: %v\n%s", err, out)
	}
}
