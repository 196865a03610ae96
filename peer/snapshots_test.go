package peer_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestEqualContentIsStoredOnce(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	data := rig.Random(40, 24<<20)
	path := r.Write("f", data)
	first := backUp(r, "peer1", path, "1")
	if again := backUp(r, "peer1", path, "1"); again.BytesNew > 64<<10 {
		t.Errorf("an unchanged backup stored %d bytes", again.BytesNew)
	}
	if again := backUp(r, "peer1", path, "1"); again.BytesRead > 0 {
		t.Errorf("an unchanged backup read %d bytes", again.BytesRead)
	}
	if duplicate := backUp(r, "peer1", r.Write("duplicate", data), "1"); duplicate.BytesNew > 64<<10 {
		t.Errorf("a second file of the same content stored %d bytes", duplicate.BytesNew)
	}
	changed := slices.Insert(slices.Clone(data), len(data)/2, 'x')
	// Where pieces end depends on the member's secret, so a change may touch a few.
	if edit := backUp(r, "peer1", r.Write("f", changed), "1"); edit.BytesNew > first.BytesNew/3 {
		t.Errorf("one more byte stored %d bytes", edit.BytesNew)
	}

	backUp(r, "peer1", path, "3")
	r.Must("peer1", "DELETE", "duplicate")
	r.Restores("peer1", path, data, "--snapshot", string(first.Snapshot))
	r.Kill("peer2", "peer3")
	r.Restores("peer1", path, changed)
}

// stalled gives its bytes, and then waits as a producer that hangs does.
func stalled(ctx context.Context, data []byte) io.Reader {
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(ctx.Err()) })
	return io.MultiReader(bytes.NewReader(data), reader)
}

// startStream begins a backup of standard input, and returns once the ring has gained bytes of it.
func startStream(t *testing.T, r *procring.Ring, name string, data []byte, gain int64) (stop func()) {
	before := r.Held().Bytes()
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() {
		_, err := r.Client("peer1").BackupFrom(ctx, client.BackupRequest{Path: client.Path(filepath.Join(r.Work, name)), Degree: client.Degree{Data: 1, Parity: 1}}, stalled(ctx, data), nil)
		done <- err
	}()
	r.Await("a part is stored", func() error {
		if r.Held().Bytes()-before < gain {
			return errors.New("too little is")
		}
		return nil
	})
	return func() {
		if cancel(); <-done == nil {
			t.Error("a backup that was broken off succeeded")
		}
	}
}

func TestInterruptedBackupResumesOrIsCleanedUp(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	data := rig.Random(41, 36<<20)
	stop := startStream(t, r, "f", data, 2*12<<20)
	r.Kill("peer1")
	stop()
	r.Start("peer1")
	if files := r.State("peer1").Files; len(files) > 0 {
		t.Fatalf("half a backup left a snapshot: %+v", files)
	}
	if resumed := backUp(r, "peer1", r.Write("f", data), "2"); resumed.BytesNew > 28<<20 {
		t.Errorf("the second try sent %d of %d bytes", resumed.BytesNew, len(data))
	}
	r.Restores("peer1", "f", data)

	startStream(t, r, "abandoned", rig.Random(42, 20<<20), 4<<20)()
	r.Must("peer1", "DELETE", "abandoned")
	r.Must("peer1", "DELETE", "f")
	r.AwaitEmpty()
}

func TestThinningOutGivesSpaceBack(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	dice := rand.New(rand.NewPCG(3, 4))
	tree := model{}
	for i := range 200 {
		tree.write(r, fmt.Sprintf("d%d/f%d", i%7, i), rig.Random(dice.Uint64(), dice.IntN(60_000)))
	}
	for range 30 {
		tree.change(r, dice, 10, 60_000)
		backUp(r, "peer1", "tree", "1")
	}
	r.Says(2, "keep nothing", "peer1", "DELETE", "tree", "--keep-last", "0")
	if d := procring.JSON[client.DeleteResult](r, 0, "peer1", "DELETE", "tree", "--keep-last", "1"); len(d.Deleted) != 29 || len(d.Kept) != 1 {
		t.Fatalf("%d went and %d stay", len(d.Deleted), len(d.Kept))
	}
	held := r.Held().Bytes()
	fresh := backUp(r, "peer2", "tree", "1").BytesNew
	if t.Logf("the ring holds %.3f times a fresh backup", float64(held)/float64(fresh)); float64(held) > 1.25*float64(fresh) {
		t.Errorf("the ring holds %d bytes, and a fresh backup takes %d", held, fresh)
	}
	tree.check(t, r, "peer1")
	r.Must("peer1", "VERIFY")
}

// model is what the directory "tree" holds, by path.
type model map[string][]byte

func (m model) write(r *procring.Ring, name string, data []byte) {
	m[name] = data
	r.Write(filepath.Join("tree", name), data)
}

func (m model) change(r *procring.Ring, dice *rand.Rand, files, size int) {
	names := slices.Sorted(maps.Keys(m))
	for range files {
		name := names[dice.IntN(len(names))]
		if dice.IntN(4) == 0 {
			m.write(r, name, m[names[dice.IntN(len(names))]])
		} else {
			m.write(r, name, rig.Random(dice.Uint64(), dice.IntN(size)))
		}
	}
}

func (m model) check(t *testing.T, r *procring.Ring, owner string, flags ...string) {
	t.Helper()
	dest := filepath.Join(t.TempDir(), "restored")
	if result := procring.JSON[client.RestoreResult](r, 0, append([]string{owner, "RESTORE", "tree", dest}, flags...)...); result.Files != int64(len(m)) {
		t.Fatalf("%d files came back, of %d", result.Files, len(m))
	}
	for name, want := range m {
		if got, err := os.ReadFile(filepath.Join(dest, name)); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%s differs in %q: %v", name, flags, err)
		}
	}
}
