package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

const (
	// shortList is how many chunks of a list STATE shows without --chunks, and how many files of a problem.
	shortList = 8
	// STATE --quiet asks again after quietPause, for up to quietWait, while the chunks are not counted yet.
	quietPause = 100 * time.Millisecond
	quietWait  = 15 * time.Second
)

func stateVerb() command {
	return command{
		name: "STATE", about: "show problems, own backups, stored chunks, capacity and use",
		details: `The verdict and the problems come first, each with the command that comes next.
With --quiet, STATE prints only those, and nothing if there is no problem. It
exits 0 either way.

A perceived degree counts the live copies, or distinct shards, that the peer
knows of; VERIFY asks the holders now. A stored chunk is "primary" on its
responsible peer, and else a "replica". Short lists put the weakest chunks first.`,
		examples: []string{"peer1 STATE", "peer2 STATE --chunks", "peer1 STATE --quiet", "peer1 STATE --json"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "chunks", Usage: "list every chunk, with whole IDs"}},
		run:      runState,
	}
}

func runState(c *call) error {
	state, err := callPeer(c, func(peer *client.Client) (client.State, error) {
		state, err := peer.State(c.ctx)
		// Nobody watches a quiet STATE, which should not report what is over in a moment.
		for start := time.Now(); c.quiet && err == nil && slices.ContainsFunc(state.Problems, passing) && time.Since(start) < quietWait; {
			select {
			case <-time.After(quietPause):
			case <-c.ctx.Done():
			}
			state, err = peer.State(c.ctx)
		}
		return state, err
	})
	if err != nil {
		return err
	}
	view := stateView{c.printer, state, c.flags.Bool("chunks")}
	if !c.quiet {
		return c.show(state, fullOutcome, view.print)
	}
	c.query = len(state.Warnings) > 0
	return c.show(state, fullOutcome, view.problems)
}

// passing reports whether a problem normally ends by itself within seconds.
func passing(p client.Finding) bool { return p.Severity == client.SeverityInfo }

type stateView struct {
	*printer
	client.State
	all bool
}

func (v stateView) print() {
	v.problems()
	v.line("")
	v.summary()
	v.line("")
	v.line("Own backups: %s", count(len(v.Files), "path"))
	for _, file := range v.Files {
		v.file(file)
	}
	if len(v.Schedules) > 0 {
		v.line("")
		v.line("Schedules:")
		v.scheduleTable("  ", v.Schedules)
	}
	if !v.Peer.ClientOnly {
		v.stored()
		v.successor()
	}
}

func (v stateView) id(id client.ID) string {
	if v.all {
		return id.String()
	}
	return id.Short()
}

// problems prints the verdict and the list of problems.
func (v stateView) problems() {
	// A peer of the first release gives only warnings.
	if v.Verdict.Level == "" {
		for _, warning := range v.Warnings {
			v.line("Warning: %s", warning)
		}
		return
	}
	v.line("%s. %s", v.Verdict.Headline, v.Verdict.Reason)
	for _, p := range v.Problems {
		v.line("")
		v.line("  %s: %s", strings.ToUpper(string(p.Severity)), p.Text)
		if len(p.Files) > 1 {
			for _, file := range p.Files[:min(len(p.Files), shortList)] {
				v.line("      %s", file)
			}
		}
		if len(p.Files) > shortList {
			v.line("      and more (--json lists them)")
		}
		v.table("    ", [][]string{{"Since", formatTime(p.Since)}, {"To do", p.Advice}, {"Next", p.Command}})
	}
}

func (v stateView) summary() {
	v.line("%s (%s %s)", v.Peer.Name, v.id(v.Peer.ID), describeAddress(v.Peer.Address))
	var rows [][]string
	add := func(shown bool, label, text string) {
		if shown {
			rows = append(rows, []string{label, text})
		}
	}
	var repair []string
	for _, part := range []struct {
		chunks int
		doing  string
	}{{v.Repair.Running, "under repair"}, {v.Repair.Waiting, "waiting for a holder to return"}, {v.Repair.Blocked, "blocked for want of a peer or a copy"}} {
		if part.chunks > 0 {
			repair = append(repair, count(part.chunks, "chunk")+" "+part.doing)
		}
	}
	add(len(v.Files) > 0, "Backups", healthLabel(v.Health))
	add(!v.Peer.ClientOnly, "Space", fmt.Sprintf("%s used, capacity %s", size(v.Used), capacity(v.Capacity)))
	add(v.Peer.ClientOnly, "Space", "none lent: this peer is a client only")
	add(len(repair) > 0, "Repair", strings.Join(repair, ", "))
	add(v.Peer.Zone != "", "Zone", v.Peer.Zone)
	add(v.Peer.Web != "", "Web", v.Peer.Web)
	v.table("  ", rows)
}

// healthLabel puts bad health in capitals, so that it stands out without colour.
func healthLabel(health client.Health) string {
	switch health {
	case client.Healthy:
		return string(health)
	case client.Unknown:
		return "not counted yet"
	}
	return strings.ToUpper(string(health))
}

func (v stateView) file(file client.File) {
	safety := "can lose " + count(file.Spare, "holder")
	if file.Spare < 0 {
		safety = "cannot be restored in full now"
	}
	if file.SurvivesZoneLoss != nil && *file.SurvivesZoneLoss {
		safety += ", survives the loss of a zone"
	} else if file.SurvivesZoneLoss != nil {
		safety += ", would NOT survive the loss of a zone"
	}
	v.line("  %s", file.Path)
	if file.Health == client.Unknown {
		v.line("    %s", healthLabel(file.Health))
	} else {
		v.line("    %s, %s", healthLabel(file.Health), safety)
	}
	v.line("    ID %s, desired degree %s, %s, %s, newest %s", v.id(file.ID), file.Degree, size(file.Bytes), count(file.Snapshots, "snapshot"), formatTime(file.Time))
	chunkTable(v, "    ", file.Chunks, []string{"CHUNK", "DESIRED", "PERCEIVED"},
		func(chunk client.OwnChunk) int {
			if file.Health == client.Unknown {
				return 0
			}
			return chunk.Degree.Total() - chunk.Perceived
		},
		func(chunk client.OwnChunk) []string {
			if file.Health == client.Unknown {
				return []string{v.id(chunk.ID), chunk.Degree.String(), "?"}
			}
			return []string{v.id(chunk.ID), chunk.Degree.String(), strconv.Itoa(chunk.Perceived)}
		})
}

func (v stateView) stored() {
	v.line("")
	v.line("Stored for others: %s", count(len(v.Stored), "chunk"))
	chunkTable(v, "  ", v.Stored, []string{"CHUNK", "FILE", "NUMBER", "SIZE", "DESIRED", "PERCEIVED", "ROLE"},
		func(chunk client.StoredChunk) int { return chunk.Degree.Total() - chunk.Perceived },
		func(chunk client.StoredChunk) []string {
			role := chunk.Role
			if chunk.Degree.Data > 1 {
				role += fmt.Sprintf(", shard %d", chunk.Shard)
			}
			return []string{
				v.id(chunk.ID), v.id(chunk.FileID), fmt.Sprint(chunk.Number), size(chunk.Size),
				chunk.Degree.String(), strconv.Itoa(chunk.Perceived), role,
			}
		})
}

func (v stateView) successor() {
	v.line("")
	if v.Successor == nil {
		v.line("No successor: this peer is alone")
		return
	}
	v.line("Successor %s holds %s", describePeer(*v.Successor), count(len(v.SuccessorChunks), "chunk"))
	chunkTable(v, "  ", v.SuccessorChunks, []string{"CHUNK", "FILE", "NUMBER"},
		func(client.SuccessorChunk) int { return 0 },
		func(chunk client.SuccessorChunk) []string {
			return []string{v.id(chunk.ID), v.id(chunk.FileID), fmt.Sprint(chunk.Number)}
		})
}

// chunkTable lists chunks. Of a long list it shows only those that miss the most bodies, unless
// --chunks was given.
func chunkTable[Chunk any](v stateView, indent string, chunks []Chunk, head []string, missing func(Chunk) int, row func(Chunk) []string) {
	if len(chunks) == 0 {
		return
	}
	var rest []Chunk
	if !v.all && len(chunks) > shortList {
		slices.SortStableFunc(chunks, func(a, b Chunk) int { return max(missing(b), 0) - max(missing(a), 0) })
		chunks, rest = chunks[:shortList], chunks[shortList:]
	}
	rows := [][]string{head}
	for _, chunk := range chunks {
		rows = append(rows, row(chunk))
	}
	v.table(indent, rows)
	below := 0
	for _, chunk := range rest {
		if missing(chunk) > 0 {
			below++
		}
	}
	if below > 0 {
		v.line("%sand %d more, %d of them below their degree (--chunks lists all)", indent, len(rest), below)
	} else if len(rest) > 0 {
		v.line("%sand %d more (--chunks lists all)", indent, len(rest))
	}
}
