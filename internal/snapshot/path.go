package snapshot

import (
	"cmp"
	"strings"
)

// comparePaths orders paths depth first: by bytes, with the slash lowest.
func comparePaths(a, b string) int {
	n := sharedPrefix(a, b)
	switch {
	case n == len(a) || n == len(b):
		return cmp.Compare(len(a), len(b))
	case a[n] == '/':
		return -1
	case b[n] == '/':
		return 1
	}
	return cmp.Compare(a[n], b[n])
}

func sharedPrefix(a, b string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// Below gives path relative to dir, if it is dir or lies beneath it.
func Below(dir, path string) (rest string, ok bool) {
	switch {
	case dir == "":
		return path, true
	case path == dir:
		return "", true
	case len(path) > len(dir) && path[len(dir)] == '/' && path[:len(dir)] == dir:
		return path[len(dir)+1:], true
	}
	return "", false
}

// Join gives the path of name in dir. Either may be empty.
func Join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}

// Split is the inverse of Join.
func Split(path string) (dir, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

func checkPath(path string) error {
	if len(path) > MaxPath {
		return malformed("a path has %d bytes, and the limit is %d", len(path), MaxPath)
	}
	if path == "" {
		return nil
	}
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." || name == ".." || strings.IndexByte(name, 0) >= 0 {
			return malformed("the path %q holds the name %q", path, name)
		}
	}
	return nil
}

// span is the paths from first up to, but not including, next. An empty next means the end of the
// tree, which is unambiguous because the empty path sorts first.
type span struct{ first, next string }

func (s span) endsAfter(path string) bool { return s.next == "" || comparePaths(path, s.next) < 0 }

func (s span) holds(path string) bool { return comparePaths(s.first, path) <= 0 && s.endsAfter(path) }

// overlaps says whether the span may hold dir or anything beneath it.
func (s span) overlaps(dir string) bool {
	_, beneath := Below(dir, s.first)
	return beneath || s.holds(dir)
}

// withinOneChild says whether all of the span lies beneath one child of dir.
func (s span) withinOneChild(dir string) bool {
	rest, ok := Below(dir, s.first)
	child, _, deep := strings.Cut(rest, "/")
	if !ok || !deep {
		return false
	}
	_, ok = Below(Join(dir, child), s.next)
	return ok
}
