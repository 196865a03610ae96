//go:build !linux && !darwin

package node

import "math"

// diskSize takes every disk for a large one.
func diskSize(string) int64 { return math.MaxInt64 }
