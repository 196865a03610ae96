// Package plural words counts and lists for messages.
package plural

import (
	"fmt"
	"slices"
	"strings"
)

// Of gives "1 file" or "2 files".
func Of[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

// List gives "a, b and c". Of more than limit names it counts the last ones, as in "a, b and 7 others".
func List(names []string, limit int) string {
	if len(names) > limit {
		names = append(slices.Clone(names[:limit-1]), fmt.Sprintf("%d others", len(names)-limit+1))
	}
	if last := len(names) - 1; last > 0 {
		return strings.Join(names[:last], ", ") + " and " + names[last]
	}
	return strings.Join(names, "")
}

// Word gives the form that fits a count, without the number.
func Word(n int, one, many string) string {
	if n == 1 {
		return one
	}
	return many
}
