package graph_test

import (
	"testing"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

func TestSetsOverlap(t *testing.T) {
	for n := 1; n <= 8; n++ {
		backup, drop := graph.BackupSet.Size(n), graph.DropSet.Size(n)
		switch {
		case backup < 1 || backup > n || drop > n:
			t.Errorf("a group of %d cannot give sets of %d and %d", n, backup, drop)
		case backup+drop <= n:
			t.Errorf("in a group of %d, a backup set of %d can miss a drop set of %d", n, backup, drop)
		case 2*drop <= n:
			t.Errorf("in a group of %d, two drop sets of %d can miss each other", n, drop)
		case n >= 4 && (backup > n-2 || drop > n-1):
			t.Errorf("in a group of %d, sets of %d and %d should let a backup do without two, and a drop without one", n, backup, drop)
		}
	}
}
