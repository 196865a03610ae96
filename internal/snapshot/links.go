package snapshot

// Links finds the hard links among entries. It remembers an inode only until
// all its names were seen. The zero value is ready; it is not safe for
// concurrent use.
type Links[T any] struct{ open map[Origin]linked[T] }

type linked[T any] struct {
	first T
	left  uint32
}

// Earlier gives the value that came with the first entry of this origin, or
// reports that this entry is the first.
func (l *Links[T]) Earlier(o Origin, value T) (T, bool) {
	if o.Links < 2 {
		return value, false
	}
	if l.open == nil {
		l.open = make(map[Origin]linked[T])
	}
	known, ok := l.open[o]
	if !ok {
		known = linked[T]{value, o.Links}
	}
	if known.left--; known.left == 0 {
		delete(l.open, o)
	} else {
		l.open[o] = known
	}
	return known.first, ok
}
