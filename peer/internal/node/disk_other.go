//go:build !linux && !darwin

package node

import "math"

// diskSize cannot measure a disk on this system, and takes it to be large.
func diskSize(string) int64 { return math.MaxInt64 }
