//go:build race

package graph_test

import "testing"

func skipUnderRace(t *testing.T) {
	t.Skip("the search has one goroutine, so the race detector would only slow it down")
}
