//go:build slow

package peer_test

import (
	"flag"
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/testring"
)

var manyChunks = flag.Int("chunks", 1000, "the larger number of chunks with which idle traffic is measured")

func TestIdleTrafficDoesNotGrowWithTheData(t *testing.T) {
	r := testring.New(t)
	network := r.Network()
	for i := range 5 {
		network.Start(fmt.Sprint("peer", i+1))
	}
	r.AwaitWhole()
	made := 0
	traffic := func(chunks int) float64 {
		var all errgroup.Group
		all.SetLimit(4)
		// Each backup makes a chunk of data and one of its tree.
		for ; made < chunks; made += 2 {
			content := fmt.Sprint(made)
			all.Go(func() error {
				_, err := r.Client("peer1").BackupFrom(t.Context(), client.BackupRequest{Path: client.Path(filepath.Join(r.Work, content))}, strings.NewReader(content), nil)
				return err
			})
		}
		if err := all.Wait(); err != nil {
			t.Fatal(err)
		}
		if held := len(r.Held()); held < chunks {
			t.Fatalf("%d chunks are held, of %d", held, chunks)
		}
		// Two periods of the slowest exchange, after the work of the backups has died down.
		time.Sleep(5 * time.Second)
		before, start := network.Bytes.Load(), time.Now()
		time.Sleep(30 * time.Second)
		rate := float64(network.Bytes.Load()-before) / time.Since(start).Seconds() / 5
		t.Logf("with %d chunks: %.0f bytes a second for each peer", chunks, rate)
		return rate
	}
	if few, many := traffic(100), traffic(*manyChunks); math.Abs(many-few) > few/5 {
		t.Errorf("idle traffic went from %.0f to %.0f bytes a second", few, many)
	}
}
