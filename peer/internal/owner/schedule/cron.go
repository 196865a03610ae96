package schedule

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/settings"
)

// next gives a schedule's first time after now.
func next(spec string, now time.Time) (at time.Time, err error) {
	defer func() {
		// The parser panics on a time zone with nothing after it.
		if recover() != nil {
			err = errors.New("it is incomplete")
		}
		if err != nil {
			err = &client.Error{Code: client.Usage, Message: fmt.Sprintf("cannot read the schedule %q: %v", spec, err), Hint: `give five fields, such as "30 2 * * *", or @hourly, @daily, @weekly or "@every 6h"`}
		}
	}()
	line := spec
	// The cron parser has no unit for days, and would round a shorter pause up to a second.
	if before, text, every := strings.Cut(spec, "@every "); every {
		pause, err := settings.ParseDuration(text)
		if err != nil {
			return at, err
		} else if pause < time.Second {
			return at, errors.New("its pause is less than a second")
		}
		line = before + "@every " + pause.String()
	}
	parsed, err := cron.ParseStandard(line)
	if err != nil {
		return at, err
	}
	if at = parsed.Next(now); at.IsZero() {
		err = errors.New("its time never comes")
	}
	return at, err
}

// longestPause gives the longest time between a schedule's next runs.
func longestPause(spec string, now time.Time) (longest time.Duration) {
	const runs = 200
	at, err := next(spec, now)
	for i := 0; i < runs && err == nil; i++ {
		before := at
		if at, err = next(spec, before); err == nil {
			longest = max(longest, at.Sub(before))
		}
	}
	return longest
}

// windowWarning says why a schedule's rules are not applied, if its window may be months that were read as minutes.
func windowWarning(s client.Schedule, now time.Time) string {
	if s.Keep == nil || !s.Keep.MaybeMonths || s.Keep.Within == 0 || s.Keep.Within >= longestPause(s.Cron, now) {
		return ""
	}
	minutes := int(s.Keep.Within / time.Minute)
	return fmt.Sprintf("its --keep-within is %s, which is less than the pause between its runs, so it deletes nothing; add it again with %dmo for months, or %dmin for minutes",
		plural.Of(minutes, "minute", "minutes"), minutes, minutes)
}
