package peer_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestSixteenBackupsAndRestoresAtOnce(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 7)
	var all sync.WaitGroup
	for i := range 16 {
		owner, data := fmt.Sprint("peer", 1+i%3), rig.Random(uint64(100+i), 6<<20)
		path := r.Write(fmt.Sprint(i), data)
		all.Go(func() {
			if result := r.Run(nil, owner, "BACKUP", path, []string{"3", "4+2"}[i%2]); result.Code != 0 {
				t.Errorf("backup %d: %+v", i, result)
			} else if result = r.Run(nil, owner, "RESTORE", path, "-"); result.Code != 0 || result.Stdout != string(data) {
				t.Errorf("restore %d: exit %d, %s", i, result.Code, result.Stderr)
			}
		})
	}
	all.Wait()
	for _, name := range r.Running() {
		if log, err := os.ReadFile(filepath.Join(r.Dir(name), "peer.log")); err != nil || bytes.Contains(log, []byte("does not answer")) {
			t.Errorf("%s took a peer for dead: %v\n%s", name, err, log)
		}
	}
}
