package status

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
)

// A sentence names at most maxNames members and maxPaths paths, and quotes at most maxCause bytes of an error.
const (
	maxNames = 8
	maxPaths = 3
	maxCause = 400
)

func escape(text string) string { return client.Path(text).String() }

// byName puts peer2 before peer10.
func byName(a, b Member) int {
	stem := func(m Member) string { return strings.TrimRight(m.Name, "0123456789") }
	return cmp.Or(cmp.Compare(stem(a), stem(b)), len(a.Name)-len(b.Name), cmp.Compare(a.Name, b.Name))
}

func names(members []Member) (names []string) {
	for _, m := range members {
		names = append(names, m.Name)
	}
	return names
}

func listNames(names []string) string { return plural.List(names, maxNames) }

func listPaths(paths []client.Path) string {
	texts := make([]string, len(paths))
	for i, p := range paths {
		texts[i] = string(p)
	}
	return plural.List(texts, maxPaths)
}

func shorten(cause string) string {
	if len(cause) <= maxCause {
		return cause
	}
	return strings.ToValidUTF8(cause[:maxCause], "") + "…"
}

func (c Chunks) share(n int) string {
	return fmt.Sprintf("%s of %s %s", humanize.Comma(int64(n)), humanize.Comma(int64(c.Total())), plural.Word(c.Total(), "chunk", "chunks"))
}

func size(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }

// span gives a duration in one unit, rounded down, and as a second at least.
func span(d time.Duration) string {
	switch {
	case d < 2*time.Minute:
		return plural.Of(max(int(d.Seconds()), 1), "second", "seconds")
	case d < 2*time.Hour:
		return plural.Of(int(d.Minutes()), "minute", "minutes")
	case d < 48*time.Hour:
		return plural.Of(int(d.Hours()), "hour", "hours")
	}
	return plural.Of(int(d.Hours()/24), "day", "days")
}

var plainWord = regexp.MustCompile(`^[\pL\pN_./+:@-]+$`)

// quote makes text one word for a shell. Users paste commands, and other members choose their own names.
func quote(text string) string {
	switch {
	case plainWord.MatchString(text):
		return text
	case escape(text) != text:
		return "$'" + escape(strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(text)) + "'"
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// commandOn gives a command line for the named peer.
func commandOn(peer string, words ...string) string {
	line := "testapp " + quote(peer)
	for _, word := range words {
		line += " " + quote(word)
	}
	return line
}

// command gives a command line for this peer.
func (f Facts) command(words ...string) string { return commandOn(f.Peer.Name, words...) }

func startCommand(peer string) string { return commandOn(peer, "START", "--detach") }

// areOff gives "peer3 and peer4 are off".
func areOff(off []string) string {
	return listNames(off) + plural.Word(len(off), " is off", " are off")
}

// startOrAdd is the advice when members are off.
func startOrAdd(off []string) string {
	return "start " + plural.Word(len(off), "it", "them") + ", or add a peer"
}
