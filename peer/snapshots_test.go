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
	if twin := backUp(r, "peer1", r.Write("twin", data), "1"); twin.BytesNew > 64<<10 {
		t.Errorf("a second file of the same content stored %d bytes", twin.BytesNew)
	}
	changed := slices.Insert(slices.Clone(data), len(data)/2, 'x')
	// Where pieces end depends on the member's secret, so a change may touch a few.
	if edit := backUp(r, "peer1", r.Write("f", changed), "1"); edit.BytesNew > first.BytesNew/3 {
		t.Errorf("one more byte stored %d bytes", edit.BytesNew)
	}

	backUp(r, "peer1", path, "3")
	r.Must("peer1", "DELETE", "twin")
	r.Restores("peer1", path, data, "--snapshot", string(first.Snapshot))
	r.Kill("peer2", "peer3")
	r.Restores("peer1", path, changed)
}

func TestBackupAtADegreeThatFitsMendsOneThatWasTooWide(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	data := rig.Random(41, 1<<20)
	path := r.Write("f", data)
	r.Says(3, "can lose 0 holders", "peer1", "BACKUP", path, "3+3")
	backUp(r, "peer1", path, "3")
	r.Must("peer1", "DELETE", path, "--keep-last", "1")
	r.Kill("peer2", "peer3")
	r.Restores("peer1", path, data)
}

func TestMistypedDegreeGoesWithItsSnapshot(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	path := r.Write("f", rig.Random(44, 1<<20))
	r.Exit(3, "peer1", "BACKUP", path, "9")
	backUp(r, "peer1", path, "2")
	r.Must("peer1", "DELETE", path, "--keep-last", "1")
	r.Must("peer1", "VERIFY")
}

func TestMountPointInAParentDoesNotHideItsOwnBackup(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	r.Write("root/home/f", []byte("first"))
	backUp(r, "peer1", "root/home", "1")
	backUp(r, "peer1", "root", "1", "--exclude", "f")
	if got := procring.JSON[client.RestoreResult](r, 0, "peer1", "RESTORE", "root/home", "out"); got.Files != 1 || len(got.Notices) != 1 {
		t.Errorf("the restore was %+v", got)
	}
	r.Write("root/home/f", []byte("second"))
	newest := backUp(r, "peer1", "root", "1")
	if got := procring.JSON[client.RestoreResult](r, 0, "peer1", "RESTORE", "root/home", "again"); got.Snapshot != newest.Snapshot {
		t.Errorf("with files in the parent's snapshot, the restore was %+v", got)
	}
}

func TestVerdictFollowsTheBestChunksThatAreLeft(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 2)
	data := rig.Random(42, 1<<20)
	path := r.Write("f", data)
	backUp(r, "peer1", path, "1")
	r.Kill("peer2")
	r.Start("peer3")
	r.Start("peer4")
	r.AwaitWhole()
	backUp(r, "peer1", path, "2")

	// Now only the single copy of the first backup is there, which was last counted as lost.
	r.Kill("peer3", "peer4")
	r.Start("peer2")
	r.AwaitWhole()
	r.Says(3, "a lower degree", "peer1", "VERIFY")
	r.AwaitHealth("peer1", client.Degraded)
	r.Restores("peer1", path, data)
	r.Start("peer3")
	r.Start("peer4")
	r.AwaitWhole()
	r.AwaitHealth("peer1", client.Healthy)
	r.Must("peer1", "VERIFY")
}

func TestRulesDoNotTradeARestorableSnapshotForALostOne(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 4)
	old := backUp(r, "peer1", r.Write("f", []byte("old")), "3")
	backUp(r, "peer1", r.Write("f", []byte("new")), "2+1")
	r.Kill("peer2", "peer3")
	r.Says(1, "cannot be restored in full now", "peer1", "DELETE", "f", "--keep-last", "1")
	r.Restores("peer1", "f", []byte("old"), "--snapshot", string(old.Snapshot))
	r.Start("peer2")
	r.Start("peer3")
	r.AwaitWhole()
	r.Says(0, "Deleted 1 snapshot", "peer1", "DELETE", "f", "--keep-last", "1")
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

func TestDeleteDoesNotHarmARunningBackup(t *testing.T) {
	t.Parallel()
	r := procring.Up(t, 3)
	shared, fresh := rig.Random(43, 12<<20), rig.Random(44, 20<<20)
	backUp(r, "peer1", r.Write("old", shared), "2")
	before := r.Held().Bytes()
	reader, writer := io.Pipe()
	done := make(chan procring.Result)
	go func() {
		done <- r.Run(io.MultiReader(bytes.NewReader(shared), bytes.NewReader(fresh), reader), "peer1", "BACKUP", "-", "2", "--name", "new")
	}()
	r.Await("the backup is past the shared part", func() error {
		if r.Held().Bytes() < before+2*6<<20 {
			return errors.New("it is not")
		}
		return nil
	})
	r.Must("peer1", "DELETE", "old")
	if err := writer.Close(); err != nil {
		t.Fatal(err)
	}
	if result := <-done; result.Code != 0 {
		t.Fatalf("%+v", result)
	}
	r.Restores("peer1", "new", slices.Concat(shared, fresh))
	r.Must("peer1", "VERIFY", "--read-data")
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
