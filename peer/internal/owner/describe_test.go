package owner

import (
	"path/filepath"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue/graph"
)

func TestSkippedFilesAreNamedInFull(t *testing.T) {
	// The empty path stands for further files.
	newest := graph.Snapshot{Skipped: 9, Unseen: [][]byte{[]byte("sub/\xff"), {}}}
	got := pathOf(history{path: "/home/a", snapshots: []graph.Snapshot{{Unseen: [][]byte{[]byte("old")}}, newest}}).Unseen
	if want := []client.Path{client.Path(filepath.FromSlash("/home/a/sub/\xff"))}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
