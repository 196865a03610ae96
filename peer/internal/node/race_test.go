package node_test

import "github.com/ringvault/ringvault/internal/test/procring"

// scaled gives a size or a count, or a third of it under the race detector, which makes
// all work about ten times as costly. A third must be enough for the test's assertions.
func scaled(n int) int {
	if procring.Race() {
		return n / 3
	}
	return n
}
