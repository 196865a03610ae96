//go:build linux || darwin

package node

import (
	"math"

	"golang.org/x/sys/unix"
)

// diskSize gives the size of the disk that has dir, or the largest value if it cannot be measured.
func diskSize(dir string) int64 {
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil || fs.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(fs.Blocks * uint64(fs.Bsize))
}
