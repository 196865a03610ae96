package catalogue

import (
	"maps"
	"slices"
)

// maxTips bounds the past epochs after whose last entries tips looks for more.
const maxTips = 12

// entryLog sums up the known entries: the snapshots that exist, and the entries that are missing. It is not safe for
// concurrent use.
type entryLog struct {
	// epochs has the epochs in which each number is known.
	epochs map[uint64][]uint64
	// awaited has the entries that another entry or the head refers to, but that have not been read.
	awaited map[name]bool
	// top is the last entry heard of, known or not.
	top name
	// ends has the last known number of each epoch.
	ends      map[uint64]uint64
	copies    uint8
	snapshots map[SnapshotID]placed
	forgotten map[SnapshotID]bool
}

type placed struct {
	Snapshot
	at name
}

func newEntryLog() *entryLog {
	return &entryLog{ends: map[uint64]uint64{}, epochs: map[uint64][]uint64{}, awaited: map[name]bool{}, snapshots: map[SnapshotID]placed{}, forgotten: map[SnapshotID]bool{}}
}

func (l *entryLog) has(n name) bool { return slices.Contains(l.epochs[n.number], n.epoch) }

// await notes that an entry exists, whether or not it has been read.
func (l *entryLog) await(n name) {
	if n.compare(l.top) > 0 {
		l.top = n
	}
	if n.number > 0 && n.epoch > 0 && !l.has(n) {
		l.awaited[n] = true
	}
}

func (l *entryLog) add(n name, copies uint8, e entry) {
	l.epochs[n.number] = append(l.epochs[n.number], n.epoch)
	l.ends[n.epoch] = max(l.ends[n.epoch], n.number)
	l.await(n)
	l.await(name{n.number - 1, e.PreviousEpoch})
	delete(l.awaited, n)
	l.copies = max(l.copies, copies)
	if e.Snapshot != nil && !l.forgotten[e.Snapshot.ID] {
		l.snapshots[e.Snapshot.ID] = placed{*e.Snapshot, n}
	}
	for _, id := range e.Forgotten {
		l.forgotten[id] = true
		delete(l.snapshots, id)
	}
}

// gaps lists up to limit numbers after the given one at which an entry is missing.
func (l *entryLog) gaps(after uint64, limit int) (numbers []uint64) {
	if len(l.awaited) == 0 && uint64(len(l.epochs)) == l.top.number {
		return nil
	}
	awaited := map[uint64]bool{}
	for n := range l.awaited {
		awaited[n.number] = true
	}
	for n := after + 1; n <= l.top.number && len(numbers) < limit; n++ {
		if len(l.epochs[n]) == 0 || awaited[n] {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

// tips lists the numbers at which an unknown entry could continue the log: 1, the one after the top, and the one after
// each epoch's last entry, since a writer that took over may not have seen all of its predecessor's.
func (l *entryLog) tips() []uint64 {
	tips := []uint64{l.top.number + 1, 1}
	epochs := slices.Sorted(maps.Keys(l.ends))
	for _, epoch := range epochs[max(len(epochs)-maxTips, 0):] {
		tips = append(tips, l.ends[epoch]+1)
	}
	slices.Sort(tips)
	return slices.Compact(tips)
}

func (l *entryLog) list() []Snapshot {
	all := slices.SortedFunc(maps.Values(l.snapshots), func(a, b placed) int { return a.at.compare(b.at) })
	list := make([]Snapshot, len(all))
	for i, p := range all {
		list[i] = p.Snapshot
	}
	return list
}

func (l *entryLog) highestEpoch() uint64 {
	return slices.Max(append(slices.Collect(maps.Keys(l.ends)), l.top.epoch))
}

// inherited reports whether any entry is of another epoch.
func (l *entryLog) inherited(epoch uint64) bool {
	_, own := l.ends[epoch]
	return len(l.ends) > 1 || len(l.ends) == 1 && !own
}
