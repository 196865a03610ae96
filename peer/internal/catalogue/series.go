package catalogue

import (
	"maps"
	"slices"
)

// series is what the known entries add up to. It is not safe for concurrent use.
type series struct {
	// epochs has the epochs in which each number is known.
	epochs map[uint64][]uint64
	// awaited has entries that others name, but that are not known.
	awaited map[name]bool
	// top is the last entry heard of, known or not.
	top       name
	copies    uint8
	snapshots map[SnapshotID]placed
	forgotten map[SnapshotID]bool
}

type placed struct {
	Snapshot
	at name
}

func newSeries() *series {
	return &series{epochs: map[uint64][]uint64{}, awaited: map[name]bool{}, snapshots: map[SnapshotID]placed{}, forgotten: map[SnapshotID]bool{}}
}

func (s *series) has(n name) bool { return slices.Contains(s.epochs[n.number], n.epoch) }

// await notes that an entry exists.
func (s *series) await(n name) {
	if n.compare(s.top) > 0 {
		s.top = n
	}
	if n.number > 0 && n.epoch > 0 && !s.has(n) {
		s.awaited[n] = true
	}
}

func (s *series) add(n name, copies uint8, e entry) {
	s.epochs[n.number] = append(s.epochs[n.number], n.epoch)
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
func (s *series) gaps(after uint64, limit int) (numbers []uint64) {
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

func (s *series) list() []Snapshot {
	all := slices.SortedFunc(maps.Values(s.snapshots), func(a, b placed) int { return a.at.compare(b.at) })
	list := make([]Snapshot, len(all))
	for i, p := range all {
		list[i] = p.Snapshot
	}
	return list
}

func (s *series) highestEpoch() (highest uint64) {
	for _, epochs := range s.epochs {
		highest = max(highest, slices.Max(epochs))
	}
	return max(highest, s.top.epoch)
}
