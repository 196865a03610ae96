package owner

import (
	"bytes"
	"cmp"
	"context"
	"crypto/subtle"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// history is the snapshots of one path, oldest first.
type history struct {
	path      string
	file      protocol.FileID
	snapshots []catalogue.Snapshot
}

func (h history) newest() catalogue.Snapshot { return h.snapshots[len(h.snapshots)-1] }

// seal tells one set of snapshots from another.
func (h history) seal() (sum catalogue.SnapshotID) {
	for _, s := range h.snapshots {
		subtle.XORBytes(sum[:], sum[:], s.ID[:])
	}
	return sum
}

// histories lists the backed-up paths in order.
func (o *Owner) histories() (all []history) {
	at := map[string]int{}
	for _, s := range o.Catalogue.Snapshots() {
		path := string(s.Path)
		if _, seen := at[path]; !seen {
			at[path], all = len(all), append(all, history{path: path, file: o.fileID(path)})
		}
		all[at[path]].snapshots = append(all[at[path]].snapshots, s)
	}
	slices.SortFunc(all, func(a, b history) int { return cmp.Compare(a.path, b.path) })
	return all
}

func (o *Owner) history(path string) history {
	return history{path, o.fileID(path), slices.DeleteFunc(o.Catalogue.Snapshots(), func(s catalogue.Snapshot) bool { return string(s.Path) != path })}
}

// needs remembers which chunks each path's snapshots need, so that STATE reads
// no tree. It is for reports only: a deletion always walks the trees itself.
type needs struct {
	stock *repository.Stock
	shelf *state.Shelf
	turn  timing.Turn

	mu sync.Mutex // guards the maps
	// broken has the paths whose trees could not be read when last tried.
	broken map[protocol.FileID]bool
	// weak has the paths that make do with chunks of a lower degree. Their needs are never current.
	weak map[protocol.FileID]bool
}

// weakened tells what was found when the needs were last asked for.
func (n *needs) weakened(h history) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.weak[h.file]
}

// settle remembers what a survey has found.
func (n *needs) settle(h history, serials []state.Serial, survey *repository.Survey) error {
	weak := survey.Weak(h.file)
	n.mu.Lock()
	n.weak[h.file] = weak
	n.mu.Unlock()
	if weak {
		return n.doubt(h, serials)
	}
	return n.remember(h, slices.Clone(serials))
}

// unreadable is for a path whose needs are not current.
func (n *needs) unreadable(h history) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.broken[h.file]
}

// known gives what was remembered for the path, and whether that was for just these snapshots.
func (n *needs) known(h history) (serials []state.Serial, current bool, err error) {
	b, err := n.shelf.Get(h.file[:])
	seal := h.seal()
	if len(b) < len(seal) || len(h.snapshots) == 0 {
		return nil, err == nil && len(h.snapshots) == 0, err
	}
	current = bytes.Equal(b[:len(seal)], seal[:])
	var serial state.Serial
	for b = b[len(seal):]; len(b) > 0; {
		step, size := binary.Uvarint(b)
		if size <= 0 {
			return nil, false, nil
		}
		serial += state.Serial(step)
		serials, b = append(serials, serial), b[size:]
		if _, ok := n.stock.Index.Chunk(serial); !ok {
			current = false
		}
	}
	return serials, current, nil
}

func (n *needs) remember(h history, serials []state.Serial) error {
	slices.Sort(serials)
	seal := h.seal()
	b := seal[:]
	var last state.Serial
	for _, serial := range slices.Compact(serials) {
		b, last = binary.AppendUvarint(b, uint64(serial-last)), serial
	}
	return n.shelf.Put(h.file[:], b)
}

// of walks the path's trees unless its needs are known. With an error come the chunks that could be named.
func (n *needs) of(ctx context.Context, h history) ([]state.Serial, error) {
	if err := n.turn.Take(ctx); err != nil {
		return nil, err
	}
	defer n.turn.Pass()
	old, current, err := n.known(h)
	if current {
		n.mu.Lock()
		delete(n.weak, h.file)
		n.mu.Unlock()
	}
	if current || err != nil {
		return old, err
	}
	if err := n.stock.FillIndex(ctx); err != nil {
		return old, err
	}
	survey := n.stock.NewSurvey()
	serials, err := survey.Add(ctx, h.file, h.snapshots)
	if ctx.Err() == nil {
		n.mu.Lock()
		n.broken[h.file] = err != nil
		n.mu.Unlock()
	}
	if err != nil {
		return slices.Compact(slices.Sorted(slices.Values(append(serials, old...)))), err
	}
	return serials, n.settle(h, serials, survey)
}

// doubt has the path's trees walked again, for a chunk that is lost may have a twin.
func (n *needs) doubt(h history, serials []state.Serial) error {
	return n.remember(history{file: h.file}, slices.Clone(serials))
}
