package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"

	"github.com/ringvault/ringvault/client"
)

// printer writes results to out, and notes and errors to messages. Its line, warn and table methods
// escape their text, so that a name from elsewhere cannot control the terminal. A failure to write
// to out is reported by the final Flush.
type printer struct {
	out      *bufio.Writer
	messages io.Writer
	json     bool
	// quiet leaves out notes and progress, and the text of a result that is done in full, unless query is set.
	quiet, query bool
	// jsonStarted is set once the one JSON object has been begun.
	jsonStarted bool
}

// escape makes text from anywhere safe to show.
func escape(text string) string { return client.Path(text).String() }

func (p *printer) line(format string, args ...any) {
	p.text(escape(fmt.Sprintf(format, args...)) + "\n")
}

func (p *printer) text(text string) {
	_, _ = p.out.WriteString(text) // Flush reports it
}

func (p *printer) warn(kind, message string) { p.warnText(kind + ": " + escape(message) + "\n") }

func (p *printer) note(message string) {
	if !p.quiet {
		p.warn("note", message)
	}
}

// insist prints the notices of an outcome even with --quiet, and gives the outcome without them.
func (p *printer) insist(outcome client.Outcome) client.Outcome {
	if p.quiet && len(outcome.Missing) == 0 {
		for _, notice := range outcome.Notices {
			p.warn("note", notice)
		}
		outcome.Notices = nil
	}
	return outcome
}

func (p *printer) warnText(text string) {
	_ = p.out.Flush()                       // keeps the order on a terminal; the last Flush reports it
	_, _ = io.WriteString(p.messages, text) // there is nowhere left to report this
}

// table prints rows in aligned columns.
func (p *printer) table(indent string, rows [][]string) {
	var text strings.Builder // never fails, and so neither does columns
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = escape(cell)
		}
		_, _ = io.WriteString(columns, indent+strings.TrimRight(strings.Join(cells, "\t"), "\t")+"\n")
	}
	_ = columns.Flush()
	p.text(text.String())
}

func (p *printer) printJSON(value any) error {
	p.jsonStarted = true
	encoder := json.NewEncoder(p.out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	return p.out.Flush()
}

// show prints a result, as JSON or else by calling printText, and then the notices and omissions of
// its outcome. It returns exitPartial if anything is missing.
func (p *printer) show(result any, outcome client.Outcome, printText func()) error {
	if len(outcome.Missing) > 0 {
		p.quiet = false
	}
	if p.json {
		if err := p.printJSON(result); err != nil {
			return err
		}
	} else if !p.quiet || p.query {
		printText()
	}
	for _, notice := range outcome.Notices {
		p.note(notice)
	}
	for _, missing := range outcome.Missing {
		p.warn("incomplete", missing)
	}
	if len(outcome.Missing) > 0 {
		return exitStatus(exitPartial)
	}
	return nil
}

// fullOutcome is the outcome of a request that cannot be done in part.
var fullOutcome client.Outcome

func (p *printer) problems(kind string, problems []client.Problem) {
	for _, problem := range problems {
		p.warn(kind, string(problem.Path)+": "+problem.Reason)
	}
}

// terminal gives the file behind a stream, if it is a terminal.
func terminal(stream any) (*os.File, bool) {
	file, ok := stream.(*os.File)
	return file, ok && term.IsTerminal(int(file.Fd()))
}

func size(bytes int64) string {
	if bytes < 0 {
		return "-" + humanize.Bytes(uint64(-bytes))
	}
	return humanize.Bytes(uint64(bytes))
}

func capacity(bytes *int64) string {
	if bytes == nil {
		return "unlimited"
	}
	return size(*bytes)
}

func count[N int | int64](n N, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "copy"):
		noun = strings.TrimSuffix(noun, "y") + "ies"
	default:
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

func formatTime(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.Local().Format(time.DateTime)
}

func describePeer(peer client.Peer) string {
	return strings.TrimSpace(fmt.Sprintf("%s (%s %s)", peer.Name, peer.ID.Short(), describeAddress(peer.Address)))
}

// describeAddress says where a peer is. Only a client-only peer has no address.
func describeAddress(address string) string {
	if address == "" {
		return "client-only"
	}
	return "at " + address
}
