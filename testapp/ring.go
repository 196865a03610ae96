package main

import (
	"fmt"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
)

func lookupVerb() command {
	return command{
		name: "LOOKUP", query: true, args: "KEY", about: "find a key's responsible peer, and the route to it",
		details:  "A KEY of 64 hexadecimal digits is a place on the ring. Any other is hashed, as by PUT.",
		examples: []string{"peer1 LOOKUP greeting", "peer1 LOOKUP greeting --iterative"},
		flags:    []cli.Flag{&cli.BoolFlag{Name: "iterative", Usage: "have this peer contact each hop itself"}},
		run: func(c *call) error {
			req := client.LookupRequest{Key: client.Path(c.args[0]), Iterative: c.flags.Bool("iterative")}
			result, err := callPeer(c, func(peer *client.Client) (client.LookupResult, error) { return peer.Lookup(c.ctx, req) })
			if err != nil {
				return err
			}
			return c.show(result, fullOutcome, func() {
				rows := [][]string{{"Key", result.Key.String()}, {"Peer", describePeer(result.Peer)}, {"Hops", strconv.Itoa(result.Hops)}}
				c.table("", append(rows, peerRows("Route", result.Route)...))
			})
		},
	}
}

// peerRows lists peers with the label beside the first.
func peerRows(label string, peers []client.Peer) [][]string {
	if len(peers) == 0 {
		return [][]string{{label, "none"}}
	}
	var rows [][]string
	for _, peer := range peers {
		rows, label = append(rows, []string{label, describePeer(peer)}), ""
	}
	return rows
}

func dumpVerb() command {
	return command{
		name: "DUMP", query: true, about: "show a peer's predecessor, successors, fingers and keys",
		details:  "Fingers in a row that point to the same peer share a line.",
		examples: []string{"peer1 DUMP", "peer1 DUMP --key greeting", "peer1 DUMP --all --json"},
		flags: []cli.Flag{
			&cli.StringFlag{Name: "key", Usage: "show the peer that is responsible for `KEY`"},
			&cli.StringFlag{Name: "addr", Usage: "show the peer at `HOST:PORT`"},
			&cli.BoolFlag{Name: "all", Usage: "show every peer, in ring order"},
		},
		run: runDump,
	}
}

func runDump(c *call) error {
	req := client.DumpRequest{Key: client.Path(c.flags.String("key")), Address: c.flags.String("addr"), All: c.flags.Bool("all")}
	if req.Key != "" && req.Address != "" || req.All && (req.Key != "" || req.Address != "") {
		return c.usageError("give only one of --key, --addr and --all")
	}
	result, err := callPeer(c, func(peer *client.Client) (client.DumpResult, error) { return peer.Dump(c.ctx, req) })
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		for i, table := range result.Peers {
			if i > 0 {
				c.line("")
			}
			c.routingTable(table)
		}
	})
}

func (p *printer) routingTable(table client.Table) {
	p.line("%s", describePeer(table.Peer))
	var predecessor []client.Peer
	if table.Predecessor != nil {
		predecessor = append(predecessor, *table.Predecessor)
	}
	p.table("  ", append(peerRows("Predecessor", predecessor), peerRows("Successors", table.Successors)...))

	p.line("  Fingers")
	rows := [][]string{{"START", "INTERVAL", "NODE"}}
	for _, finger := range table.Fingers {
		rows = append(rows, []string{finger.Start.Short(), fmt.Sprintf("(%s, %s)", finger.Start.Short(), finger.End.Short()), describePeer(finger.Peer)})
	}
	p.table("    ", rows)

	p.line("  Keys: %d", table.KeyCount)
	rows = nil
	for _, key := range table.Keys {
		rows = append(rows, []string{key.ID.Short(), key.Role, string(key.Key)})
	}
	p.table("    ", rows)
	if more := table.KeyCount - len(table.Keys); more > 0 {
		p.line("    and %d more", more)
	}
}

func pingVerb() command {
	return command{
		name: "PING", args: "ADDR_OR_PEER", about: "time a round trip to another peer",
		examples: []string{"peer1 PING peer2", "laptop PING nas.example:4170"},
		run: func(c *call) error {
			result, err := callPeer(c, func(peer *client.Client) (client.PingResult, error) { return peer.Ping(c.ctx, c.args[0]) })
			if err != nil {
				return err
			}
			return c.show(result, fullOutcome, func() {
				c.line("%s answered in %v", describePeer(result.Peer), result.RoundTrip.Round(time.Microsecond))
			})
		},
	}
}
