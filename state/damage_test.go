package state

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// harms are the ways in which a file goes bad.
var harms = map[string]func(t tester, path string, size int64){
	"removed":   func(t tester, path string, _ int64) { check(t, os.Remove(path)) },
	"emptied":   func(t tester, path string, _ int64) { check(t, os.Truncate(path, 0)) },
	"truncated": func(t tester, path string, size int64) { check(t, os.Truncate(path, size/2)) },
	"noise":     func(t tester, path string, size int64) { overwrite(t, path, 0, noise(0, int(size))) },
	"no meta":   func(t tester, path string, _ int64) { overwrite(t, path, 0, make([]byte, 2*pageSize)) },
	"only meta": func(t tester, path string, size int64) {
		overwrite(t, path, 2*pageSize, noise(0, int(size-2*pageSize)))
	},
}

func harmFile(t tester, how, path string) {
	t.Helper()
	info, err := os.Stat(path)
	check(t, err)
	harms[how](t, path, info.Size())
}

// eachHarm runs a test for each harm, done to an open folder and to a closed one.
func eachHarm(t *testing.T, test func(t *testing.T, how string, running bool)) {
	for how := range harms {
		for when, running := range map[string]bool{" while running": true, " while stopped": false} {
			t.Run(how+when, func(t *testing.T) {
				t.Parallel()
				test(t, how, running)
			})
		}
	}
}

// twoFiles makes a folder with two chunk files, of which the second is open for writing.
func twoFiles(t tester, dir string) (db *DB, first, second []sample) {
	db = open(t, dir)
	first = putSamples(t, db.Chunks(), 0, 2, 50_000)
	check(t, db.Close())
	db = open(t, dir)
	return db, first, putSamples(t, db.Chunks(), 2, 4, 50_000)
}

// intact tells from the bytes of a file which of its samples are still there.
func intact(t tester, path string, samples []sample) (kept, gone []sample) {
	b, err := os.ReadFile(path)
	if !errors.Is(err, os.ErrNotExist) {
		check(t, err)
	}
	for _, s := range samples {
		if bytes.Contains(b, s.bodies[0]) {
			kept = append(kept, s)
		} else {
			gone = append(gone, s)
		}
	}
	return kept, gone
}

func wantLost(t tester, c *Chunks, gone []sample) {
	t.Helper()
	lost, err := c.Audit()
	same := func(c Copy, id chord.ID) bool { return c.ID == id && c.Degree.Valid() }
	if want := slices.SortedFunc(slices.Values(idsOf(gone)), chord.ID.Compare); err != nil || !slices.EqualFunc(lost, want, same) {
		t.Fatalf("Audit names %d chunks, want %d: %v", len(lost), len(want), err)
	}
}

func TestBadChunkFileCostsOnlyItsOwnChunks(t *testing.T) {
	eachHarm(t, func(t *testing.T, how string, running bool) {
		dir := t.TempDir()
		db, safe, exposed := twoFiles(t, dir)
		_, path := entryOf(t, db.Chunks(), exposed[0])
		if !running {
			check(t, db.Close())
		}
		harmFile(t, how, path)
		kept, gone := intact(t, path, exposed)
		if !running {
			db = open(t, dir)
		}
		// The write comes first, since bbolt has the bad file mapped.
		later := newSample(9, 50_000)
		if err := later.put(db.Chunks()); err != nil {
			check(t, later.put(db.Chunks()))
		}
		wantLost(t, db.Chunks(), gone)
		wantExactly(t, db.Chunks(), slices.Concat(safe, kept, []sample{later}))
		for _, s := range gone {
			check(t, s.put(db.Chunks()))
		}
		check(t, db.Chunks().Compact(context.Background(), true))
		check(t, db.Close())
		wantExactly(t, open(t, dir).Chunks(), slices.Concat(safe, exposed, []sample{later}))
	})
}

// A file that goes bad in the middle of a commit gets past every check before it.
func TestFaultInsideBoltIsContained(t *testing.T) {
	for _, how := range []string{"emptied", "noise", "only meta"} {
		folder := chunkFolder(t.TempDir())
		a, err := newAppender(folder, 1)
		check(t, err)
		s := newSample(0, 5000)
		batch := []pendingFrame{{label{descriptor: s.descriptor}, s.bodies[0]}}
		_, err = a.append(batch)
		check(t, err)
		harmFile(t, how, folder.path(1))
		for range 2 {
			if _, err := a.append(batch); !errors.Is(err, errCorrupt) {
				t.Errorf("%s: the write gives %v", how, err)
			}
		}
		check(t, a.file.db.Close())
	}
}

func TestRotIsFoundByEveryReader(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir()).Chunks()
	samples := putSamples(t, c, 0, 6, 50_000)
	for _, s := range samples[:3] {
		e, path := entryOf(t, c, s)
		overwrite(t, path, e.end()-1, []byte{^s.bodies[0][e.Size-1]})
	}
	for _, want := range []error{ErrDamaged, ErrNotHeld} {
		if _, _, body, err := c.Read(samples[0].id, nil); !errors.Is(err, want) || body != nil {
			t.Fatalf("Read gives %v, want %v", err, want)
		}
	}
	check(t, samples[1].put(c))
	check(t, c.Compact(context.Background(), true))
	wantLost(t, c, samples[2:3])
	wantExactly(t, c, slices.Concat(samples[1:2], samples[3:]))
}

func TestChunkFileThatComesBackCountsAgain(t *testing.T) {
	t.Parallel()
	db, first, second := twoFiles(t, t.TempDir())
	_, path := entryOf(t, db.Chunks(), first[0])
	check(t, os.Rename(path, path+".away"))
	wantLost(t, db.Chunks(), first)
	check(t, os.Rename(path+".away", path))
	wantLost(t, db.Chunks(), nil)
	wantExactly(t, db.Chunks(), slices.Concat(first, second))
}

func TestChunkFileThatIsPutRightCountsAgain(t *testing.T) {
	t.Parallel()
	for _, restart := range []bool{false, true} {
		dir := t.TempDir()
		db, first, second := twoFiles(t, dir)
		_, path := entryOf(t, db.Chunks(), first[0])
		whole, err := os.ReadFile(path)
		check(t, err)
		// Little is left, so that Compact takes the file.
		check(t, os.Truncate(path, 40<<10))
		if lost, err := db.Chunks().Audit(); err != nil || len(lost) == 0 {
			t.Fatalf("the audit gives %v, %v", lost, err)
		}
		if restart {
			check(t, db.Close())
		}
		check(t, os.WriteFile(path, whole, 0o600))
		if restart {
			// A copy that keeps its time does not look changed.
			check(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
			db = open(t, dir)
		}
		check(t, db.Chunks().Compact(context.Background(), false))
		wantLost(t, db.Chunks(), nil)
		wantExactly(t, db.Chunks(), slices.Concat(first, second))
	}
}

func TestChunkFileThatWasAwayForOneReadIsKept(t *testing.T) {
	t.Parallel()
	db, first, second := twoFiles(t, t.TempDir())
	_, path := entryOf(t, db.Chunks(), first[0])
	check(t, os.Rename(path, path+".away"))
	if _, _, _, err := db.Chunks().Read(first[0].id, nil); !errors.Is(err, ErrDamaged) {
		t.Fatalf("Read gives %v", err)
	}
	check(t, os.Rename(path+".away", path))
	check(t, db.Chunks().Compact(context.Background(), true))
	_, err := db.Chunks().Audit()
	check(t, err)
	wantExactly(t, db.Chunks(), slices.Concat(first, second))
}

func TestChunkFileThatWasAwayForOneCompactionIsKept(t *testing.T) {
	t.Parallel()
	db := open(t, t.TempDir())
	kept, dropped := alternate(putSamples(t, db.Chunks(), 0, 4, 100_000))
	check(t, db.Chunks().Drop(idsOf(dropped)...))
	_, path := entryOf(t, db.Chunks(), kept[0])
	check(t, os.Rename(path, path+".away"))
	if err := db.Chunks().Compact(context.Background(), true); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("Compact gives %v", err)
	}
	check(t, os.Rename(path+".away", path))
	check(t, db.Chunks().Compact(context.Background(), true))
	wantExactly(t, db.Chunks(), kept)
}

func TestBadStateIsRebuiltFromChunkFiles(t *testing.T) {
	eachHarm(t, func(t *testing.T, how string, running bool) {
		dir := t.TempDir()
		db, first, second := twoFiles(t, dir)
		check(t, db.Shelf("s").Put(nil, noise(0, 200_000)))
		check(t, db.Chunks().Drop(second[0].id))
		if !running {
			check(t, db.Close())
		}
		harmFile(t, how, filepath.Join(dir, stateName))
		if running {
			// Each may work or fail, but must come back, and drop nothing.
			_, getErr := db.Shelf("s").Get(nil)
			_, _, _, readErr := db.Chunks().Read(first[0].id, nil)
			_, mergeErr := db.Records().Merge(tombstone(0))
			_, auditErr := db.Chunks().Audit()
			if err := errors.Join(getErr, readErr, mergeErr, auditErr, db.Chunks().Compact(context.Background(), true), db.Close()); !errors.Is(err, errCorrupt) {
				t.Fatalf("the damage went unnoticed: %v", err)
			}
		}
		db = open(t, dir)
		if !db.Rebuilt() {
			t.Error("it does not say that it was rebuilt")
		}
		wantExactly(t, db.Chunks(), slices.Concat(first, second[1:]))
		wantNoLeak(t, db, dir)
	})
}

func TestRebuildIsReportedUntilItIsAcknowledged(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db, _, _ := twoFiles(t, dir)
	check(t, db.Close())
	check(t, os.Remove(filepath.Join(dir, stateName)))
	check(t, open(t, dir).Close())
	db = open(t, dir)
	if !db.Rebuilt() {
		t.Fatal("closing made it forget the rebuild")
	}
	check(t, errors.Join(db.AcknowledgeRebuild(), db.Close()))
	if open(t, dir).Rebuilt() {
		t.Error("the rebuild is still reported")
	}
}

// Whatever bytes of whichever file are changed, Open works, and no body that is untouched is lost.
func TestScatteredDamage(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db, first, second := twoFiles(t, dir)
	_, err := db.Index().Add(ownChunk(0), somePieces(0, 300))
	check(t, err)
	_, chunkFile := entryOf(t, db.Chunks(), second[0])
	check(t, db.Close())
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 24 {
		image := t.TempDir()
		snapshot(t, dir, image)
		path := filepath.Join(image, []string{stateName, chunkFile[len(dir):]}[round%2])
		info, err := os.Stat(path)
		check(t, err)
		// The heads of pages are what bbolt trusts.
		overwrite(t, path, random.Int64N(info.Size()/pageSize)*pageSize+random.Int64N(40), noise(round, 4))
		db := open(t, image)
		wantReadable(t, db.Chunks(), first)
		kept, _ := intact(t, filepath.Join(image, chunkFile[len(dir):]), second)
		wantReadable(t, db.Chunks(), kept)
		if pieces, err := db.Index().Pieces(1); err != nil || !db.Rebuilt() && len(pieces) != 300 {
			t.Fatalf("round %d has %d pieces: %v", round, len(pieces), err)
		}
		check(t, db.Close())
	}
}

func contents(t tester, dir string) map[string]chord.ID {
	files := map[string]chord.ID{}
	check(t, filepath.WalkDir(dir, func(path string, d os.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		b, err := os.ReadFile(path)
		files[path] = sha256.Sum256(b)
		return err
	}))
	return files
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	for name, upgrade := range map[string]func(*DB, string) error{
		stateName: func(db *DB, _ string) error {
			return db.store.update(ordinaryWrite, func(t *txn) {
				t.table(metaTable).put(formatKey, key32(format+1))
			})
		},
		"v2-00000009.db": func(_ *DB, dir string) error {
			return os.WriteFile(filepath.Join(dir, chunksName, "v2-00000009.db"), []byte("new"), 0o600)
		},
	} {
		dir := t.TempDir()
		db, _, _ := twoFiles(t, dir)
		check(t, errors.Join(upgrade(db, dir), db.Close()))
		before := contents(t, dir)
		_, err := Open(dir, Options{})
		if !errors.Is(err, protocol.ErrNewerFormat) || !strings.Contains(err.Error(), name+" has storage format 2") {
			t.Errorf("%s: Open gives %v", name, err)
		}
		if !maps.Equal(before, contents(t, dir)) {
			t.Errorf("%s: the folder was changed", name)
		}
	}
}

func TestFolderHasOneUser(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db := open(t, dir)
	if _, err := Open(dir, Options{}); err == nil || !strings.Contains(err.Error(), "in use by another peer") {
		t.Fatalf("a second Open gives %v", err)
	}
	check(t, db.Close())
	_, mergeErr := db.Records().Merge(tombstone(0))
	_, auditErr := db.Chunks().Audit()
	for i, err := range []error{newSample(0, 1).put(db.Chunks()), db.Shelf("s").Put(nil, nil), db.Chunks().Compact(context.Background(), true), mergeErr, auditErr} {
		if !errors.Is(err, errClosed) {
			t.Errorf("call %d after Close gives %v", i, err)
		}
	}
}
