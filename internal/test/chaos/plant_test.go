//go:build chaos && linux

package chaos

import (
	"bytes"
	"os"
	"os/exec"
	"testing"

	"github.com/ringvault/ringvault/internal/test/rig"
)

// TestPlantedFaultIsCaught runs the chaos on a build whose holders drop a copy that nobody has taken over.
func TestPlantedFaultIsCaught(t *testing.T) {
	t.Parallel()
	fault := rig.Overlay(t, rig.Edit{File: "peer/internal/holder/handover.go", Old: "\treturn errNoTarget\n", New: "\treturn nil\n"})
	run := exec.Command(os.Args[0], "-test.run", "TestChaos", "-for", "0")
	run.Env = append(os.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" "+fault)
	if out, err := run.CombinedOutput(); err == nil || !bytes.Contains(out, []byte("LOST: the acknowledged snapshot")) {
		t.Fatalf("the run did not find a loss: %v\n%s", err, out)
	}
}
