package catalogue

import (
	"maps"
	"slices"
)

// maxTips bounds the past writers whose ends are looked at.
const maxTips = 12

// entryLog is what the known entries add up to. It is not safe for concurrent use.
type entryLog struct {
	// epochs has the epochs in which each number is known.
	epochs map[uint64][]uint64
	// awaited has entries that others name, but that are not known.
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

func (s *entryLog) has(n name) bool { return slices.Contains(s.epochs[n.number], n.epoch) }

// await notes that an entry exists.
func (s *entryLog) await(n name) {
	if n.compare(s.top) > 0 {
		s.top = n
	}
	if n.number > 0 && n.epoch > 0 && !s.has(n) {
		s.awaited[n] = true
	}
}

func (s *entryLog) add(n name, copies uint8, e entry) {
	s.epochs[n.number] = append(s.epochs[n.number], n.epoch)
	s.ends[n.epoch] = max(s.ends[n.epoch], n.number)
	s.await(n)
	s.await(name{n.number - 1, e.PreviousEpoch})
	delete(s.awaited, n)
	s.copies = max(s.copies, copies)
	if e.Snapshot != nil && !s.forgotten[e.Snapshot.ID] {
		s.snapshots[e.Snapshot.ID] = placed{*e.Snapshot, n}
	}
	for _, id := range e.Forgotten {
		s.forgotten[id] = true
		delete(s.snapshots, id)
	}
}

// gaps lists up to limit numbers after the given one at which an entry is missing.
func (s *entryLog) gaps(after uint64, limit int) (numbers []uint64) {
	if len(s.awaited) == 0 && uint64(len(s.epochs)) == s.top.number {
		return nil
	}
	awaited := map[uint64]bool{}
	for n := range s.awaited {
		awaited[n.number] = true
	}
	for n := after + 1; n <= s.top.number && len(numbers) < limit; n++ {
		if len(s.epochs[n]) == 0 || awaited[n] {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

// tips lists the numbers at which an unknown entry could continue what is
// known: after the top, and wherever a writer took over, since it may not have
// seen its predecessor's last entries.
func (s *entryLog) tips() []uint64 {
	tips := []uint64{s.top.number + 1, 1}
	epochs := slices.Sorted(maps.Keys(s.ends))
	for _, epoch := range epochs[max(len(epochs)-maxTips, 0):] {
		tips = append(tips, s.ends[epoch]+1)
	}
	slices.Sort(tips)
	return slices.Compact(tips)
}

func (s *entryLog) list() []Snapshot {
	all := slices.SortedFunc(maps.Values(s.snapshots), func(a, b placed) int { return a.at.compare(b.at) })
	list := make([]Snapshot, len(all))
	for i, p := range all {
		list[i] = p.Snapshot
	}
	return list
}

func (s *entryLog) highestEpoch() uint64 {
	return slices.Max(append(slices.Collect(maps.Keys(s.ends)), s.top.epoch))
}

// inherited reports whether any entry is of another epoch.
func (s *entryLog) inherited(epoch uint64) bool {
	_, own := s.ends[epoch]
	return len(s.ends) > 1 || len(s.ends) == 1 && !own
}
