// Package plural words counts for messages.
package plural

import "fmt"

// Of gives "1 file" or "2 files".
func Of[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
