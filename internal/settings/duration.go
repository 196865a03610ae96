package settings

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
)

var (
	longUnits = map[string]time.Duration{"d": day, "w": 7 * day, "mo": year / 12, "y": year}
	longPart  = regexp.MustCompile(`^(\d+)(d|w|mo|y)`)
	bareM     = regexp.MustCompile(`([\d.]+)m(\d|$)`)
)

// ParseDuration reads a span of time that is not negative. It takes what time.ParseDuration does, with "min" for "m" too,
// after any whole years (365 days), months (a twelfth of that), weeks and days.
func ParseDuration(text string) (time.Duration, error) {
	invalid := fmt.Errorf("%q is not a duration such as 30s, 10min, 12h, 7d, 4w, 6mo or 1y (292 years at most)", text)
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
	short, err := time.ParseDuration(strings.ReplaceAll(rest, "min", "m"))
	if err != nil || short < 0 || short > math.MaxInt64-total {
		return 0, invalid
	}
	return total + short, nil
}

// BareMinutes gives the number in a duration that has the unit "m", which other programs take for months.
func BareMinutes(text string) (number string, found bool) {
	if match := bareM.FindStringSubmatch(text); match != nil {
		return match[1], true
	}
	return "", false
}
