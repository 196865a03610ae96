// The tests of this package run real processes: for kill -9, signals, disks, the real clock and the
// command line. Tests that only wait for timers run in memory, in peer/internal/node.
package peer_test

import (
	"flag"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
)

func TestMain(m *testing.M) {
	// These tests often wait for real processes, so more of them than cores can run at once.
	parallel := "5"
	if procring.Race() {
		parallel = "3" // there they mostly compute
	}
	if err := flag.Set("test.parallel", parallel); err != nil {
		panic(err)
	}
	procring.Main(m)
}

func backUp(r *procring.Ring, owner string, args ...string) client.BackupResult {
	return procring.JSON[client.BackupResult](r, 0, append([]string{owner, "BACKUP"}, args...)...)
}
