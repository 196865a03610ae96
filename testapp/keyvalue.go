package main

import (
	"crypto/rand"
	"slices"
	"strconv"
	"strings"

	"github.com/ringvault/ringvault/client"
)

const (
	maxRandomPairs = 100_000
	pairsPerPut    = 1000
)

func putVerb() command {
	return command{
		name: "PUT", args: "KEY VALUE", about: "store a value that every member can read and change",
		details:  `A value has at most 64 KiB, and is not sealed. Put "--" before one that starts with "-".`,
		examples: []string{"peer1 PUT greeting 'hello, ring'"},
		run: func(c *call) error {
			pair := client.Pair{Key: client.Path(c.args[0]), Value: client.Path(c.args[1])}
			result, err := callPeer(c, func(peer *client.Client) (client.PutResult, error) { return peer.Put(c.ctx, pair) })
			if err != nil {
				return err
			}
			return c.show(result, result.Outcome, func() {
				c.line("Stored %s on %s; every member can read it", pair.Key, count(result.Copies, "peer"))
			})
		},
	}
}

func getVerb() command {
	return command{
		name: "GET", query: true, args: "KEY", about: "print a value",
		details:  "Prints the value and a newline, or exits 1 if the key has none.",
		examples: []string{"peer2 GET greeting"},
		run: func(c *call) error {
			pair, err := callPeer(c, func(peer *client.Client) (client.Pair, error) { return peer.Get(c.ctx, client.Path(c.args[0])) })
			if err != nil {
				return err
			}
			return c.show(pair, fullOutcome, func() {
				// Any member may have written the value, so it is escaped for a terminal. A script
				// gets the exact bytes.
				if _, ok := terminal(c.stdout); ok {
					c.line("%s", pair.Value)
				} else {
					c.text(string(pair.Value) + "\n")
				}
			})
		},
	}
}

func unsetVerb() command {
	return command{
		name: "UNSET", args: "KEY", about: "remove a value",
		examples: []string{"peer1 UNSET greeting"},
		run: func(c *call) error {
			result, err := callPeer(c, func(peer *client.Client) (client.PutResult, error) { return peer.Unset(c.ctx, client.Path(c.args[0])) })
			if err != nil {
				return err
			}
			return c.show(result, result.Outcome, func() { c.line("Unset %s on %s", c.args[0], count(result.Copies, "peer")) })
		},
	}
}

func putRandomVerb() command {
	return command{
		name: "PUTRANDOM", args: "N", about: "store N random pairs, and print their keys",
		details:  "DUMP --all then shows how keys spread over the ring. N is 100,000 at most.",
		examples: []string{"peer1 PUTRANDOM 100"},
		run:      runPutRandom,
	}
}

func runPutRandom(c *call) error {
	n, err := strconv.Atoi(c.args[0])
	if err != nil || n < 1 || n > maxRandomPairs {
		return c.usageError("%q is not a number from 1 to %d", c.args[0], maxRandomPairs)
	}
	word := func() client.Path { return client.Path(strings.ToLower(rand.Text()[:12])) }
	pairs := make([]client.Pair, n)
	for i := range pairs {
		pairs[i] = client.Pair{Key: word(), Value: word()}
	}
	result, err := callPeer(c, func(peer *client.Client) (total client.PutResult, err error) {
		for batch := range slices.Chunk(pairs, pairsPerPut) {
			part, err := peer.Put(c.ctx, batch...)
			if err != nil {
				return total, err
			}
			if total.Keys == nil {
				total = part
				continue
			}
			total.Keys, total.Copies = append(total.Keys, part.Keys...), min(total.Copies, part.Copies)
			total.Missing = slices.Compact(append(total.Missing, part.Missing...))
		}
		return total, nil
	})
	if err != nil {
		return err
	}
	return c.show(result, result.Outcome, func() {
		for _, key := range result.Keys {
			c.line("%s", key)
		}
		c.note("stored " + count(len(result.Keys), "pair") + ", each on at least " + count(result.Copies, "peer"))
	})
}
