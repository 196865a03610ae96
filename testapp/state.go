package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

// shortList is how many chunks of a list STATE shows without --chunks.
const shortList = 8

func stateVerb() command {
	return command{
		name: "STATE", about: "show own backups, stored chunks, capacity and use",
		details: `A perceived degree counts the live copies, or distinct shards, that the peer
knows of; VERIFY asks the holders now. A stored chunk is "primary" on its
responsible peer, and else a "replica". Short lists put the weakest chunks first.`,
		examples: []string{"peer1 STATE", "peer2 STATE --chunks", "peer1 STATE --json"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "chunks", Usage: "list every chunk, with whole IDs"}},
		run: func(c *call) error {
			state, err := callPeer(c, func(peer *client.Client) (client.State, error) { return peer.State(c.ctx) })
			if err != nil {
				return err
			}
			return c.show(state, fullOutcome, stateView{c.printer, state, c.flags.Bool("chunks")}.print)
		},
	}
}

type stateView struct {
	*printer
	client.State
	all bool
}

func (v stateView) print() {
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
	add(v.Stale, "Warning", "the ring did not answer in time: some perceived degrees are the last known ones")
	for _, warning := range v.Warnings {
		add(true, "Warning", warning)
	}
	v.table("  ", rows)
}

// healthLabel puts bad health in capitals, so that it stands out without colour.
func healthLabel(health client.Health) string {
	if health == client.Healthy {
		return string(health)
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
	v.line("    %s, %s", healthLabel(file.Health), safety)
	v.line("    ID %s, desired degree %s, %s, %s, newest %s", v.id(file.ID), file.Degree, size(file.Bytes), count(file.Snapshots, "snapshot"), formatTime(file.Time))
	chunkTable(v, "    ", file.Chunks, []string{"CHUNK", "DESIRED", "PERCEIVED"},
		func(chunk client.OwnChunk) int { return chunk.Degree.Total() - chunk.Perceived },
		func(chunk client.OwnChunk) []string {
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
