package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
)

// keepFlags are the retention rules. They are lists, so that of a rule that is given twice the larger can count.
func keepFlags() []cli.Flag {
	flags := []cli.Flag{&cli.StringSliceFlag{Name: "keep-last", Usage: "keep the newest `N` snapshots"}}
	for _, period := range [][2]string{{"hourly", "hours"}, {"daily", "days"}, {"weekly", "weeks"}, {"monthly", "months"}, {"yearly", "years"}} {
		flags = append(flags, &cli.StringSliceFlag{Name: "keep-" + period[0], Usage: "keep the newest of each of the last `N` " + period[1] + " that have one"})
	}
	return append(flags, &cli.StringSliceFlag{Name: "keep-within", Usage: "keep all within `DURATION` of the newest, such as 36h, 30d, 6mo or 1y"})
}

// countRule ties a flag to its field of a client.Retention.
type countRule struct {
	name  string
	count *int
}

func countRules(keep *client.Retention) []countRule {
	return []countRule{
		{"keep-last", &keep.Last}, {"keep-hourly", &keep.Hourly}, {"keep-daily", &keep.Daily},
		{"keep-weekly", &keep.Weekly}, {"keep-monthly", &keep.Monthly}, {"keep-yearly", &keep.Yearly},
	}
}

// describeRules gives rules as their flags.
func describeRules(keep client.Retention) string {
	var flags []string
	for _, rule := range countRules(&keep) {
		if *rule.count > 0 {
			flags = append(flags, fmt.Sprintf("--%s %d", rule.name, *rule.count))
		}
	}
	if keep.Within > 0 {
		flags = append(flags, "--keep-within "+keep.Within.String())
	}
	return strings.Join(flags, " ")
}

// retention reads the flags of keepFlags. It is nil if none is given. doubt, unless empty, says that the window is in
// minutes although it may have been meant as months.
func (c *call) retention() (_ *client.Retention, doubt string, _ error) {
	var keep client.Retention
	given := c.flags.IsSet("keep-within")
	for _, rule := range countRules(&keep) {
		for _, text := range c.flags.StringSlice(rule.name) {
			n, err := strconv.Atoi(text)
			if err != nil {
				return nil, "", c.usageError("invalid value %q for flag --%s", text, rule.name)
			} else if n < 0 {
				return nil, "", c.usageError("--%s cannot be negative", rule.name)
			}
			given, *rule.count = true, max(*rule.count, n)
		}
	}
	for _, text := range c.flags.StringSlice("keep-within") {
		window, err := settings.ParseDuration(text)
		if err != nil {
			return nil, "", c.usageError("--keep-within: %v", err)
		}
		keep.Within = max(keep.Within, window)
		if number, bare := settings.BareMinutes(text); bare && window > 0 {
			keep.MaybeMonths = true
			doubt = fmt.Sprintf("in --keep-within %s, %[2]sm means %[2]s minutes; write %[2]smo for months, or %[2]smin for minutes", text, number)
		}
	}
	switch {
	case !given:
		return nil, "", nil
	case keep == client.Retention{}:
		return nil, "", usageErrorWithHint("to remove every snapshot of a path, run DELETE with no --keep flag", "these rules would keep nothing")
	}
	return &keep, doubt, nil
}

// confirmMinutes puts the doubt that retention has given to the user.
func (c *call) confirmMinutes(doubt string) error {
	if doubt == "" {
		return nil
	}
	return c.confirm("Go on with minutes?", doubt)
}
