//go:build !linux

package state

import "os"

func allocate(f *os.File, from, to int64) error { return writeRandom(f, from, to) }

func uncache(*os.File) error { return nil }
