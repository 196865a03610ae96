package local

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
)

func wholeRing(n int) (tables []client.Table, peers []client.Status) {
	peer := func(i int) client.Peer { return client.Peer{Name: peerName(i % n), ID: client.ID{byte(i % n)}} }
	for i := range n {
		table := client.Table{Peer: peer(i), Predecessor: new(peer(i + n - 1))}
		for step := range min(n-1, successorList) {
			table.Successors = append(table.Successors, peer(i+1+step))
		}
		tables, peers = append(tables, table), append(peers, client.Status{Name: table.Peer.Name, ID: table.Peer.ID})
	}
	return tables, peers
}

func TestCheckWhole(t *testing.T) {
	for _, n := range []int{1, 2, 8, 20} {
		if err := checkWhole(wholeRing(n)); err != nil {
			t.Errorf("%d peers: %v", n, err)
		}
	}
	for want, spoil := range map[string]func([]client.Table){
		"peer4 is not in it":              func(ring []client.Table) { ring[4].Peer.ID = client.ID{99} },
		"its predecessor peer0":           func(ring []client.Table) { ring[1].Predecessor = nil },
		"its predecessor peer1":           func(ring []client.Table) { ring[2].Predecessor = &ring[0].Peer },
		"not have peer3 as successor 3":   func(ring []client.Table) { ring[0].Successors = ring[0].Successors[:2] },
		"peer4 does not have peer0 as su": func(ring []client.Table) { ring[4].Successors[0] = ring[1].Peer },
	} {
		tables, peers := wholeRing(5)
		spoil(tables)
		if err := checkWhole(tables, peers); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCompareTreesSeesWhatDiffers(t *testing.T) {
	tree := func(content string) string {
		dir := t.TempDir()
		if err := errors.Join(os.WriteFile(filepath.Join(dir, "f"), []byte(content), 0o600), os.Symlink("f", filepath.Join(dir, "l"))); err != nil {
			t.Fatal(err)
		}
		return dir
	}
	original := tree("a")
	for restored, same := range map[string]bool{tree("a"): true, tree("b"): false, t.TempDir(): false} {
		if err := compareTrees(t.Context(), original, restored, ""); (err == nil) != same {
			t.Errorf("same is %v, yet: %v", same, err)
		}
	}
}

func FuzzReadReport(f *testing.F) {
	f.Add("panic: oops\n")
	f.Add("a warning\n" + reportPrefix + `{"Error":{"code":"usage"}}`)
	f.Fuzz(func(t *testing.T, output string) {
		result, other := readReport(strings.NewReader(output))
		if result == nil && string(other) != output[:min(len(output), maxOutput)] || result != nil && !strings.Contains(output, reportPrefix) {
			t.Fatalf("%q gave %v and %q", output, result, other)
		}
	})
}
