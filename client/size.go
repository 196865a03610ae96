package client

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
)

// Size is a number of bytes, or Unlimited.
type Size int64

// Unlimited is the capacity of a peer that lends as much as its disk allows.
const Unlimited Size = -1

// sizeUnits goes from the largest to the smallest.
var sizeUnits = []struct {
	name  string
	bytes int64
}{
	{"PiB", 1 << 50}, {"PB", 1e15}, {"TiB", 1 << 40}, {"TB", 1e12}, {"GiB", 1 << 30}, {"GB", 1e9},
	{"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}, {"KB", 1e3}, {"B", 1},
}

var sizeSyntax = regexp.MustCompile(`^(\d{1,30}(?:\.\d{1,30})?)\s*([a-zA-Z]*)$`)

// ParseSize reads "500MB", "1.5 GiB", "unlimited", or a bare number, which
// counts KB of 1000 bytes.
func ParseSize(text string) (Size, error) {
	const hint = "give a size such as 500MB, 2GiB, 0 or unlimited; a bare number counts KB"
	trimmed := strings.TrimSpace(text)
	if strings.EqualFold(trimmed, "unlimited") {
		return Unlimited, nil
	}
	parts := sizeSyntax.FindStringSubmatch(trimmed)
	if parts == nil {
		return 0, usageError(hint, fmt.Sprintf("%q is not a size", text))
	}
	if parts[2] == "" {
		parts[2] = "KB"
	}
	for _, unit := range sizeUnits {
		if !strings.EqualFold(parts[2], unit.name) && !strings.EqualFold(parts[2]+"B", unit.name) {
			continue
		}
		// Exact arithmetic: a float64 would round sizes above 2^53.
		exact, _ := new(big.Rat).SetString(parts[1])
		exact.Mul(exact, big.NewRat(unit.bytes, 1))
		whole := new(big.Int).Quo(exact.Num(), exact.Denom())
		if !whole.IsInt64() {
			return 0, usageError(hint, fmt.Sprintf("the size %q is too large", text))
		}
		return Size(whole.Int64()), nil
	}
	return 0, usageError(hint, fmt.Sprintf("%q is not a size: %q is no unit", text, parts[2]))
}

// String gives the exact size, in the form that ParseSize reads.
func (s Size) String() string {
	switch s {
	case Unlimited:
		return "unlimited"
	case 0:
		return "0"
	}
	shortest := fmt.Sprintf("%dB", int64(s))
	for _, unit := range sizeUnits {
		if text := fmt.Sprintf("%d%s", int64(s)/unit.bytes, unit.name); int64(s)%unit.bytes == 0 && len(text) < len(shortest) {
			shortest = text
		}
	}
	return shortest
}
