package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/internal/simulator"
)

// churnStabilize is the Chord paper's period, so that --churn repeats its experiment.
const churnStabilize = 30 * time.Second

func simulateCommand() command {
	return command{
		name: "simulate", query: true, args: "NODES [BITS]", about: "run the ring's code on a simulated network",
		details: `Forms a ring of NODES nodes with IDs of BITS bits (256 by default) by joins, and
looks up keys in it. A lookup fails unless it ends at the key's true successor;
failures are a result, and the exit code is still 0. Nodes are numbered from 1.
The hop count of a listed key includes the starting node; the mean path does not.`,
		examples: []string{
			"simulate 1000 20",
			"simulate 4 3 --ids 5,2,3,1 --keys 4 --from 4 --successors 1 --fingers",
			"simulate 1000 --successors 20 --fail 0.5",
			"simulate 1000 --successors 20 --churn 0.4",
			"simulate 500 --requests 10 --freeze 0.05 --out routes.txt",
		},
		flags: []cli.Flag{
			&cli.IntFlag{Name: "lookups", Base: 10, Value: 10_000, Usage: "look up `N` random keys"},
			&cli.StringFlag{Name: "keys", Usage: "look up and list the keys of a `LIST` such as 4,0 instead"},
			&cli.IntFlag{Name: "requests", Base: 10, Usage: "have every node look up `N` random keys instead, one a second"},
			&cli.IntFlag{Name: "from", Base: 10, Usage: "start every lookup at the node of this `NUMBER`"},
			&cli.StringFlag{Name: "ids", Usage: "give the nodes the IDs of a `LIST` such as 5,2,3,1"},
			&cli.IntFlag{Name: "successors", Base: 10, Value: 7, Usage: "keep `N` successors on each node"},
			&cli.Uint64Flag{Name: "seed", Base: 10, Value: 1, Usage: "draw everything random from the seed `N`"},
			&cli.Float64Flag{Name: "fail", Usage: "kill this `FRACTION` of the nodes at once, and stop stabilization"},
			&cli.Float64Flag{Name: "churn", Usage: "have `RATE` nodes join, and as many leave, each second"},
			&cli.BoolFlag{Name: "crash", Usage: "have the nodes that --churn removes stop without telling their neighbours"},
			&cli.DurationFlag{Name: "stabilize", Usage: "stabilize once in this `TIME`: 1s, or 30s with --churn"},
			&cli.Float64Flag{Name: "freeze", Usage: "freeze a node before each of its --requests with this `PROBABILITY`"},
			&cli.DurationFlag{Name: "freeze-for", Value: 2 * time.Second, Usage: "keep it frozen for this `TIME`"},
			&cli.BoolFlag{Name: "routes", Usage: "list each key with its node, hop count and route"},
			&cli.BoolFlag{Name: "fingers", Usage: "list the fingers of every node, or of the one of --from"},
			&cli.StringFlag{Name: "out", Usage: "also write the results, with every route, to `FILE`"},
		},
		run: runSimulate,
	}
}

func simulateOptions(c *call) (o simulator.Options, err error) {
	f := c.flags
	o = simulator.Options{
		Bits: simulator.MaxBits, Successors: f.Int("successors"), Seed: f.Uint64("seed"), Stabilize: f.Duration("stabilize"),
		Lookups: f.Int("lookups"), From: f.Int("from"), Requests: f.Int("requests"),
		Fail: f.Float64("fail"), Churn: f.Float64("churn"), Crash: f.Bool("crash"),
		Freeze: f.Float64("freeze"), FreezeFor: f.Duration("freeze-for"),
	}
	if o.Nodes, err = strconv.Atoi(c.args[0]); err != nil {
		return o, fmt.Errorf("%q is not a number of nodes", c.args[0])
	}
	if len(c.args) > 1 {
		if o.Bits, err = strconv.Atoi(c.args[1]); err != nil {
			return o, fmt.Errorf("%q is not a number of bits", c.args[1])
		}
	}
	if f.IsSet("ids") {
		if o.IDs, err = simulator.ParseIDs(f.String("ids")); err != nil {
			return o, fmt.Errorf("--ids: %w", err)
		}
	}
	if f.IsSet("keys") {
		if o.Keys, err = simulator.ParseIDs(f.String("keys")); err != nil {
			return o, fmt.Errorf("--keys: %w", err)
		}
	}
	switch {
	case f.IsSet("from") && o.From == 0:
		return o, errors.New("nodes are numbered from 1, so --from cannot be 0")
	case f.IsSet("lookups") && (f.IsSet("keys") || f.IsSet("requests")):
		return o, errors.New("--lookups does not go with --keys or --requests, which say what to look up themselves")
	case o.Churn > 0 && !f.IsSet("stabilize"):
		o.Stabilize = churnStabilize
	}
	return o, o.Validate()
}

func runSimulate(c *call) (err error) {
	options, err := simulateOptions(c)
	if err != nil {
		return c.usageError("%v", err)
	}
	report := simulation{call: c, listed: c.flags.Bool("routes") || len(options.Keys) > 0}
	if c.flags.IsSet("out") {
		file, openErr := os.Create(c.flags.String("out"))
		if openErr != nil {
			return fmt.Errorf("cannot write the results: %w", openErr)
		}
		report.file = bufio.NewWriter(file)
		defer func() { err = errors.Join(err, report.file.Flush(), file.Close()) }()
	}
	ring, err := simulator.Form(c.ctx, options)
	if err != nil {
		return err
	}
	for node := 1; c.flags.Bool("fingers") && node <= options.Nodes && c.ctx.Err() == nil; node++ {
		if options.From == 0 || options.From == node {
			report.fingers(ring.Table(node))
		}
	}
	if report.Result, err = ring.Run(c.ctx, report.lookup); err != nil {
		return err
	}
	report.summary()
	return c.show(report, fullOutcome, func() {})
}

// simulation is the output of simulate. Text is printed as it comes; the
// exported fields make the JSON object.
type simulation struct {
	simulator.Result
	Fingers []simulatedFinger `json:"fingers,omitempty"`
	Routes  []simulatedRoute  `json:"routes,omitempty"`

	call   *call
	file   *bufio.Writer // nil without --out
	listed bool          // routes go to standard output too
}

// simulatedFinger and simulatedRoute give IDs as decimal strings, since they are too large for JSON
// numbers.
type simulatedFinger struct {
	Of    int    `json:"of"`
	Start string `json:"start"`
	End   string `json:"end"`
	Node  int    `json:"node"`
}

type simulatedRoute struct {
	Key    string `json:"key"`
	Route  []int  `json:"route"`
	Failed bool   `json:"failed"`
}

func (s *simulation) line(shown bool, format string, args ...any) {
	if shown && !s.call.json {
		s.call.line(format, args...)
	}
	if s.file != nil {
		_, _ = fmt.Fprintf(s.file, format+"\n", args...) // Flush reports it
	}
}

func (s *simulation) fingers(table simulator.Table) {
	s.line(true, "Fingers of Node %d (ID %s): start, interval, node", table.Node, simulator.Decimal(table.ID))
	for _, finger := range table.Fingers {
		start, end := simulator.Decimal(finger.Start), simulator.Decimal(finger.End)
		s.line(true, "  %s (%s,%s) Node %d", start, start, end, finger.Node)
		if s.call.json {
			s.Fingers = append(s.Fingers, simulatedFinger{Of: table.Node, Start: start, End: end, Node: finger.Node})
		}
	}
}

func (s *simulation) lookup(l simulator.Lookup) {
	if !s.listed && s.file == nil {
		return
	}
	names := make([]string, len(l.Route))
	for i, node := range l.Route {
		names[i] = "Node " + strconv.Itoa(node)
	}
	key, end := simulator.Decimal(l.Key), names[len(names)-1]
	if l.Failed {
		end = "failed at " + end
	}
	s.line(s.listed, "Key %s: %s, hop count %d, route %s", key, end, len(names), strings.Join(names, ", "))
	if s.listed && s.call.json {
		s.Routes = append(s.Routes, simulatedRoute{Key: key, Route: l.Route, Failed: l.Failed})
	}
}

func (s *simulation) summary() {
	if s.Lookups > 0 {
		s.line(s.listed, "Average hop count %.2f, counting the starting node", s.MeanPath+1)
	}
	s.line(true, "%s, %s, %d failed; mean path %.2f, mean timeouts %.2f",
		count(s.Nodes, "node"), count(s.Lookups, "lookup"), s.Failed, s.MeanPath, s.MeanTimeouts)
}
