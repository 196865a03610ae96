package state

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
)

// wantNoLeak drops everything, and checks that all the space comes back.
func wantNoLeak(t *testing.T, db *DB, dir string) {
	t.Helper()
	for _, c := range scanAll(t, db.Chunks()) {
		check(t, db.Chunks().Drop(c.ID))
	}
	check(t, db.Chunks().Compact(context.Background(), true))
	if size := folderSize(t, dir); diskBytes(t, db.Chunks()) != 0 || size > idleBallast+512<<10 {
		t.Fatalf("with nothing held, the folder has %d bytes, %d of them in chunk files", size, diskBytes(t, db.Chunks()))
	}
}

func TestCrashAtEveryStep(t *testing.T) {
	set(t, &fileLimit, 400<<10)
	dir, root := t.TempDir(), t.TempDir()
	db := open(t, dir)
	type image struct {
		step, dir  string
		held, gone []sample
	}
	var images []image
	var held, gone []sample
	set(t, &crashPoint, func(step string) {
		images = append(images, image{step, filepath.Join(root, strconv.Itoa(len(images))), held, gone})
		snapshot(t, dir, images[len(images)-1].dir)
	})
	for i := range 8 {
		held = append(held, putSamples(t, db.Chunks(), i, 1, 100_000)...)
	}
	held, dropped := alternate(held)
	check(t, db.Chunks().Drop(idsOf(dropped)...))
	gone = dropped
	check(t, db.Shelf("s").Put(nil, noise(1, 1<<20)))
	check(t, db.Shelf("s").Put(nil, []byte("kept")))
	check(t, db.Chunks().Compact(context.Background(), true))
	crashPoint = func(string) {}

	steps := map[string]bool{}
	for _, im := range images {
		t.Log("crashing at", im.step)
		steps[im.step] = true
		db := open(t, im.dir)
		wantReadable(t, db.Chunks(), im.held)
		for _, s := range im.gone {
			if _, held, err := db.Chunks().Get(s.id); held || err != nil {
				t.Fatalf("a dropped chunk came back: %v", err)
			}
		}
		if lost, err := db.Chunks().Audit(); err != nil || len(lost) > 0 || db.Rebuilt() {
			t.Fatalf("lost %d, %v, rebuilt %v", len(lost), err, db.Rebuilt())
		}
		wantNoLeak(t, db, im.dir)
	}
	if len(steps) != 7 {
		t.Errorf("the steps reached are only %v", steps)
	}
}

// A power cut during a commit keeps any part of its pages, but not its meta page.
func TestTornCommit(t *testing.T) {
	for _, size := range []int{500, 200_000} {
		dir, image := t.TempDir(), t.TempDir()
		c := open(t, dir).Chunks()
		held := putSamples(t, c, 0, 3, size)
		_, path := entryOf(t, c, held[0])
		before, err := os.ReadFile(path)
		check(t, err)
		torn, _ := entryOf(t, c, putSamples(t, c, 3, 1, size)[0])
		snapshot(t, dir, image)
		path = filepath.Join(image, path[len(dir):])
		overwrite(t, path, 0, before[:2*pageSize])
		overwrite(t, path, torn.end()-100, make([]byte, 100))
		db := open(t, image)
		wantExactly(t, db.Chunks(), held)
		wantNoLeak(t, db, image)
	}
}

func TestDropOutlastsItsUnsyncedMark(t *testing.T) {
	dir, image := t.TempDir(), t.TempDir()
	c := open(t, dir).Chunks()
	samples := putSamples(t, c, 0, 2, 5000)
	e, path := entryOf(t, c, samples[1])
	check(t, c.Drop(e.ID))
	snapshot(t, dir, image)
	overwrite(t, filepath.Join(image, path[len(dir):]), e.at.start()+int64(labelOffset+droppedAt), []byte{0})
	wantExactly(t, open(t, image).Chunks(), samples[:1])
}

func TestCrashWhileMergingPieces(t *testing.T) {
	set(t, &memtableLimit, 40_000)
	dir, image := t.TempDir(), t.TempDir()
	x := open(t, dir).Index()
	pieces := somePieces(0, memtableLimit)
	_, err := x.Add(ownChunk(0), pieces)
	check(t, err)
	set(t, &crashPoint, func(string) {
		snapshot(t, dir, image)
		crashPoint = func(string) {}
	})
	_, err = x.Add(ownChunk(1), nil)
	check(t, err)

	x = open(t, image).Index()
	for round := range 2 {
		if halfMerged := x.lookup.stale > 0 && x.lookup.stale < len(pieces); halfMerged != (round == 0) {
			t.Fatalf("round %d has %d stale hints", round, x.lookup.stale)
		}
		for i := 0; i < len(pieces); i += 37 {
			if got, err := x.Places(pieces[i].ID, nil); err != nil || !slices.Equal(got, []Place{{1, uint32(i), pieces[i].Offset, 100}}) {
				t.Fatalf("piece %d is at %v, %v", i, got, err)
			}
		}
		check(t, x.dropStaleHints())
	}
}

const victimVariable = "RINGVAULT_STATE_VICTIM"

func victimSample(n int) sample { return newSample(n, 1+n*7919%120_000) }

// churn puts, drops and compacts from several goroutines, and reports each
// step, until report returns false. It drops the odd chunks.
func churn(db *DB, first int, report func(event string, n int) bool) error {
	var wg sync.WaitGroup
	errs := make(chan error, 3)
	for worker := range cap(errs) {
		wg.Go(func() {
			for n := first + worker; ; n += cap(errs) {
				s := victimSample(n)
				err := s.put(db.Chunks())
				event := "held"
				if err == nil && n%2 == 1 {
					event, err = "dropped", db.Chunks().Drop(s.id)
				}
				if err == nil {
					_, err = db.Records().Merge(tombstone(n))
				}
				if err == nil && !report(event, n) {
					return
				}
				if err == nil && worker == 0 {
					err = db.Chunks().Compact(context.Background(), true)
				}
				if err != nil {
					errs <- err
					return
				}
			}
		})
	}
	wg.Wait()
	close(errs)
	return <-errs
}

// wantAcknowledged checks a folder against what churn reported.
func wantAcknowledged(t *testing.T, db *DB, events map[int]string) {
	t.Helper()
	if lost, err := db.Chunks().Audit(); err != nil || len(lost) > 0 || db.Rebuilt() {
		t.Fatalf("lost %d, %v, rebuilt %v", len(lost), err, db.Rebuilt())
	}
	for n, event := range events {
		if _, held, err := db.Chunks().Get(victimSample(n).id); err != nil || held != (event == "held") {
			t.Fatalf("chunk %d was %s, and now held is %v, %v", n, event, held, err)
		}
		if recs, err := db.Records().At(tombstone(n).Slot().Key); err != nil || len(recs) != 1 {
			t.Fatalf("record %d is lost: %v", n, err)
		}
	}
	for _, c := range scanAll(t, db.Chunks()) {
		wantReadable(t, db.Chunks(), []sample{victimSample(int(c.Number))})
	}
}

func runVictim(dir string) {
	fileLimit = 500 << 10
	first, err := strconv.Atoi(os.Args[1])
	if err != nil {
		panic(err)
	}
	db, err := Open(dir, Options{})
	if err != nil {
		panic(err)
	}
	panic(churn(db, first, func(event string, n int) bool {
		_, err := fmt.Println(event, n)
		return err == nil
	}))
}

func TestKill(t *testing.T) {
	self, err := os.Executable()
	check(t, err)
	dir := t.TempDir()
	events := map[int]string{}
	for round := range 8 {
		victim := exec.Command(self, strconv.Itoa(round*10_000))
		victim.Env, victim.Stderr = append(os.Environ(), victimVariable+"="+dir), os.Stderr
		out, err := victim.StdoutPipe()
		check(t, err)
		check(t, victim.Start())
		count, enough := 0, 5+3*round
		for lines := bufio.NewScanner(out); lines.Scan(); {
			var event string
			var n int
			_, err := fmt.Sscan(lines.Text(), &event, &n)
			check(t, err)
			events[n] = event
			if count++; count == enough {
				check(t, victim.Process.Kill())
			}
		}
		if err := victim.Wait(); count < enough {
			t.Fatalf("the process ended by itself: %v", err)
		}
		// Every other round, the next victim has to do the recovery.
		if round%2 == 1 {
			db := open(t, dir)
			wantAcknowledged(t, db, events)
			check(t, db.Close())
		}
	}
	wantNoLeak(t, open(t, dir), dir)
}
