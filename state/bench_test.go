package state

import (
	"fmt"
	"runtime"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/protocol"
)

// BenchmarkPut shows what callers gain by sharing commits.
func BenchmarkPut(b *testing.B) {
	for _, size := range []int{64 << 10, 1 << 20, protocol.MaxChunk} {
		for _, callers := range []int{1, 16} {
			b.Run(fmt.Sprintf("%dKiB/%dcallers", size>>10, callers), func(b *testing.B) {
				c, body := open(b, b.TempDir()).Chunks(), noise(0, size)
				descriptors := make([]protocol.Descriptor, b.N)
				for i := range descriptors {
					descriptors[i] = protocol.NewDescriptor(ownerKey, protocol.FileID{}, uint32(i), protocol.Degree{Data: 1}, size, [][]byte{body})
				}
				var puts errgroup.Group
				puts.SetLimit(callers)
				b.SetBytes(int64(size))
				b.ResetTimer()
				for _, d := range descriptors {
					puts.Go(func() error {
						_, err := c.Put(d, 0, body, protocol.Standing{})
						return err
					})
				}
				check(b, puts.Wait())
				b.StopTimer()
				b.ReportMetric(float64(diskBytes(b, c))/float64(c.Used()), "disk/body")
			})
		}
	}
}

// BenchmarkPieceIndex does what a backup of small files does: it looks up each
// piece, and adds them a chunk at a time. Then it finds them all, as the next backup would.
func BenchmarkPieceIndex(b *testing.B) {
	const perChunk = 2000
	for _, pieces := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(pieces), func(b *testing.B) {
			var peak uint64
			var stats runtime.MemStats
			var places []Place
			for b.Loop() {
				dir := b.TempDir()
				x := open(b, dir).Index()
				for known := range 2 {
					for n := range pieces / perChunk {
						list := somePieces(n, perChunk)
						var err error
						for _, p := range list {
							if places, err = x.Places(p.ID, places); err != nil || len(places) != known {
								b.Fatalf("a piece is at %v: %v", places, err)
							}
						}
						_, err = x.Add(ownChunk(n), list)
						check(b, err)
						runtime.ReadMemStats(&stats)
						peak = max(peak, stats.HeapInuse)
					}
				}
				b.ReportMetric(float64(folderSize(b, dir)-idleBallast)/float64(pieces), "disk-B/piece")
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*pieces), "µs/piece")
			b.ReportMetric(float64(peak)/(1<<20), "peak-heap-MiB")
		})
	}
}
