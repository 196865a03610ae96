package settings

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"time"
)

const day = 24 * time.Hour

var (
	longUnits = map[string]time.Duration{"d": day, "w": 7 * day, "y": 365 * day}
	longPart  = regexp.MustCompile(`^(\d+)([dwy])`)
)

// ParseDuration reads a span of time that is not negative. It takes what
// time.ParseDuration does, after any whole years (365 days), weeks and days.
func ParseDuration(text string) (time.Duration, error) {
	invalid := fmt.Errorf("%q is not a duration such as 30s, 10m, 12h, 7d, 4w or 1y (292 years at most)", text)
	var total time.Duration
	rest := text
	for part := longPart.FindStringSubmatch(rest); part != nil; part = longPart.FindStringSubmatch(rest) {
		count, err := strconv.ParseInt(part[1], 10, 64)
		unit := longUnits[part[2]]
		if err != nil || count > int64((math.MaxInt64-total)/unit) {
			return 0, invalid
		}
		total += time.Duration(count) * unit
		if rest = rest[len(part[0]):]; rest == "" {
			return total, nil
		}
	}
	short, err := time.ParseDuration(rest)
	if err != nil || short < 0 || short > math.MaxInt64-total {
		return 0, invalid
	}
	return total + short, nil
}
