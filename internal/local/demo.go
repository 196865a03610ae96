package local

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/client"
)

const (
	demoCopies    = 3
	repairTimeout = 2 * time.Minute
)

// DemoResult is what a demonstration saw.
type DemoResult struct {
	Path   client.Path `json:"path"`
	Bytes  int64       `json:"bytes"`
	Chunks int         `json:"chunks"`
	Killed []string    `json:"killed"`
	// Repair is the time from the holders' death to the last new copy.
	Repair time.Duration `json:"repair_ns"`
}

type demo struct {
	DemoResult
	home     Home
	announce func(string)
	owner    *client.Client
	holders  []client.Status
	chunks   []client.ID
}

// Demo backs up the absolute path on a throw-away ring, kills two holders, restores and compares,
// and watches the repair. It passes a sentence about each step to announce, and leaves no process
// or file behind.
func Demo(ctx context.Context, binary, path string, announce func(string)) (result DemoResult, err error) {
	dir, err := os.MkdirTemp("", "ringvault-demo-")
	if err != nil {
		return DemoResult{}, err
	}
	d := &demo{DemoResult: DemoResult{Path: client.Path(path)}, home: Home{Dir: dir, Binary: binary}, announce: announce}
	defer func() {
		_, downErr := d.home.Down(context.WithoutCancel(ctx))
		if err = errors.Join(err, downErr, removeTree(dir)); err == nil {
			announce("Stopped the ring and removed its files.")
		}
	}()
	if err := d.backUp(ctx); err != nil {
		return DemoResult{}, err
	}
	if err := d.killHolders(ctx); err != nil {
		return DemoResult{}, err
	}
	died := time.Now()
	if err := d.restore(ctx); err != nil {
		return DemoResult{}, err
	}
	if err := d.watchRepair(ctx); err != nil {
		return DemoResult{}, err
	}
	d.Repair = time.Since(died)
	announce(fmt.Sprintf("The ring has healed itself, %.1f s after the holders died.", d.Repair.Seconds()))
	return d.DemoResult, nil
}

func (d *demo) backUp(ctx context.Context) error {
	d.announce(fmt.Sprintf("Starting %d peers, each a process of its own.", DefaultPeers))
	ring, err := d.home.Up(ctx, DefaultPeers)
	if err != nil {
		return err
	}
	d.holders = ring.Peers[1:]
	if d.owner, err = d.home.Client(peerName(1)); err != nil {
		return err
	}
	d.announce(fmt.Sprintf("peer1 backs up %s in %d copies.", d.Path, demoCopies))
	backup, err := d.owner.Backup(ctx, client.BackupRequest{Path: d.Path, Degree: client.Degree{Data: 1, Parity: demoCopies - 1}}, nil)
	if err := requireComplete("backup", backup.Outcome, err); err != nil {
		return err
	}
	state, err := d.owner.State(ctx)
	if err != nil {
		return err
	}
	for _, file := range state.Files {
		for _, chunk := range file.Chunks {
			d.chunks = append(d.chunks, chunk.ID)
		}
	}
	d.Bytes, d.Chunks = backup.Bytes, len(d.chunks)
	d.announce(fmt.Sprintf("  %s became %s of sealed data. Chunks: %d.", humanize.Bytes(uint64(d.Bytes)), humanize.Bytes(uint64(backup.BytesNew)), d.Chunks))
	return nil
}

func requireComplete(what string, outcome client.Outcome, err error) error {
	if err == nil && len(outcome.Missing) > 0 {
		return fmt.Errorf("the %s was done only in part: %s", what, strings.Join(outcome.Missing, "; "))
	}
	return err
}

// askHolders maps each chunk to the live holders that say they have it.
func (d *demo) askHolders(ctx context.Context) (map[client.ID][]client.Status, error) {
	holders := map[client.ID][]client.Status{}
	for _, holder := range d.holders {
		peer, err := d.home.Client(holder.Name)
		if err != nil {
			return nil, err
		}
		state, err := peer.State(ctx)
		if err != nil {
			return nil, err
		}
		for _, chunk := range state.Stored {
			holders[chunk.ID] = append(holders[chunk.ID], holder)
		}
	}
	return holders, nil
}

func (d *demo) killHolders(ctx context.Context) error {
	holders, err := d.askHolders(ctx)
	if err != nil {
		return err
	}
	if len(d.chunks) == 0 || len(holders[d.chunks[0]]) < demoCopies {
		return errors.New("the holders do not have the copies that the backup reported")
	}
	for _, victim := range holders[d.chunks[0]][:demoCopies-1] {
		d.announce(fmt.Sprintf("Killing %s, which holds chunk %s.", victim.Name, d.chunks[0].Short()))
		if err := Kill(ctx, victim); err != nil {
			return err
		}
		d.Killed = append(d.Killed, victim.Name)
		d.holders = slices.DeleteFunc(d.holders, func(holder client.Status) bool { return holder.ID == victim.ID })
	}
	return nil
}

func (d *demo) restore(ctx context.Context) error {
	d.announce("peer1 restores from the copies that are left.")
	dest := filepath.Join(d.home.Dir, "restored")
	restored, err := d.owner.Restore(ctx, client.RestoreRequest{Selection: client.Selection{Path: d.Path}, Dest: client.Path(dest)}, nil)
	if err := requireComplete("restore", restored.Outcome, err); err != nil {
		return err
	}
	if err := compareTrees(ctx, string(d.Path), dest, d.home.Dir); err != nil {
		return err
	}
	d.announce("  The result is identical to the original, byte for byte.")
	return nil
}

func (d *demo) watchRepair(ctx context.Context) error {
	d.announce("Stopping peer1 too: repair needs neither the owner nor its keys.")
	if err := d.home.Stop(ctx, peerName(1)); err != nil {
		return err
	}
	shown := -1
	return await(ctx, repairTimeout, func(ctx context.Context) error {
		holders, err := d.askHolders(ctx)
		if err != nil {
			return err
		}
		whole := 0
		for _, id := range d.chunks {
			if len(holders[id]) >= demoCopies {
				whole++
			}
		}
		summary := fmt.Sprintf("%d of %d chunks have %d copies", whole, d.Chunks, demoCopies)
		if whole != shown {
			shown = whole
			d.announce("  " + summary + ".")
		}
		if whole < d.Chunks {
			return errors.New("only " + summary)
		}
		return nil
	})
}

// removeTree removes dir. It first makes every directory writable, since a restored one may not be.
func removeTree(dir string) error {
	opened := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			return os.Chmod(path, 0o700)
		}
		return err
	})
	return errors.Join(opened, os.RemoveAll(dir))
}

// compareTrees checks that restored has the files and links of original, but
// for what a backup leaves out: the peers' home, caches and sockets.
func compareTrees(ctx context.Context, original, restored, home string) error {
	return filepath.WalkDir(original, func(path string, entry fs.DirEntry, err error) error {
		if err = errors.Join(err, ctx.Err()); err != nil || entry.Type() == fs.ModeSocket {
			return err
		}
		if entry.IsDir() && path != original {
			if _, err := os.Lstat(filepath.Join(path, "CACHEDIR.TAG")); err == nil || path == home {
				return fs.SkipDir
			}
		}
		inside, err := filepath.Rel(original, path)
		if err != nil {
			return err
		}
		want, wantErr := fingerprint(path)
		got, gotErr := fingerprint(filepath.Join(restored, inside))
		if err = errors.Join(wantErr, gotErr); err == nil && got != want {
			err = fmt.Errorf("%s differs from its restored copy", path)
		}
		return err
	})
}

func fingerprint(path string) (string, error) {
	info, err := os.Lstat(path)
	switch {
	case err != nil:
		return "", err
	case info.Mode().Type() == fs.ModeSymlink:
		target, err := os.Readlink(path)
		return "link to " + target, err
	case !info.Mode().IsRegular():
		return info.Mode().Type().String(), nil
	}
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return fmt.Sprintf("file of %x", hash.Sum(nil)), errors.Join(err, file.Close())
}
