//go:build slow

package main

import "testing"

// These wait for a ring to repair itself in real time.
func TestSlowScripts(t *testing.T) { runScripts(t, "testdata/slow") }
