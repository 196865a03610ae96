package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/mattn/go-shellwords"
	"golang.org/x/term"

	"github.com/ringvault/ringvault/client"
)

const maxShellLine = 1 << 20

func shellVerb() command {
	return command{
		name: "SHELL", about: "a prompt that takes every verb",
		details: `Type verbs without the peer's name, "help" or "quit". Quotes work as in sh. The
arrow keys edit and recall lines, Tab completes a verb, and Ctrl-C ends the
running command. Fed from a pipe, SHELL runs every line, and exits with the code
of the last that failed.`,
		examples: []string{"peer1 SHELL", "peer1 SHELL < commands.txt"},
		run:      runShell,
	}
}

func runShell(c *call) error {
	if c.shell != nil {
		return c.usageError("this is a SHELL already")
	}
	if _, err := callPeer(c, func(peer *client.Client) (client.Status, error) { return peer.Status(c.ctx) }); err != nil {
		return err
	}
	readLine := scriptReader(c.stdin)
	tty, interactive := terminal(c.stdin)
	if interactive {
		readLine = lineEditor(tty, c.stderr, c.name+"> ")
	}
	inner := c.session
	inner.shell = c
	c.jsonStarted = true // with --json, each line has an object of its own
	var status exitStatus
	for {
		line, err := readLine()
		if errors.Is(err, io.EOF) {
			return status
		}
		if err != nil {
			return err
		}
		words, err := splitWords(line)
		code := exitUsage
		switch {
		case err != nil:
			c.warn("testapp", err.Error())
		case len(words) == 0:
			continue
		case strings.EqualFold(words[0], "quit") || strings.EqualFold(words[0], "exit"):
			return status
		case c.json:
			code = inner.run(c.ctx, append([]string{"--json"}, words...))
		default:
			code = inner.run(c.ctx, words)
		}
		if code != 0 && !interactive {
			status = exitStatus(code)
		}
	}
}

func splitWords(line string) ([]string, error) {
	if line = strings.TrimSpace(strings.TrimPrefix(line, "\ufeff")); strings.HasPrefix(line, "#") {
		return nil, nil
	}
	parser := &shellwords.Parser{}
	words, err := parser.Parse(line)
	if err != nil {
		return nil, errors.New("the line has an open quote, or a bracket outside quotes")
	}
	if parser.Position >= 0 {
		return nil, errors.New("SHELL has no pipes or redirection: put ; & | < and > in quotes")
	}
	return words, nil
}

func scriptReader(script io.Reader) func() (string, error) {
	lines := bufio.NewScanner(script)
	lines.Buffer(nil, maxShellLine)
	return func() (string, error) {
		if lines.Scan() {
			return lines.Text(), nil
		}
		if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
			return "", fmt.Errorf("a line of the script is longer than the limit of %d bytes", maxShellLine)
		} else if err != nil {
			return "", err
		}
		return "", io.EOF
	}
}

// lineEditor returns a function that reads a line with editing and history. The terminal is raw
// only while a line is typed, so that commands print, and are interrupted, as they are outside the
// shell.
func lineEditor(tty *os.File, screen io.Writer, prompt string) func() (string, error) {
	editor := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{ctrlCReader{tty}, screen}, prompt)
	editor.AutoCompleteCallback = completeVerb
	fd := int(tty.Fd())
	return func() (string, error) {
		if width, height, err := term.GetSize(fd); err == nil && width > 0 {
			if err := editor.SetSize(width, height); err != nil {
				return "", err
			}
		}
		cooked, err := term.MakeRaw(fd)
		if err != nil {
			return "", err
		}
		line, err := editor.ReadLine()
		if errors.Is(err, io.EOF) {
			_, _ = io.WriteString(screen, "\r\n") // only for the look of the next prompt
		}
		if restoreErr := term.Restore(fd, cooked); restoreErr != nil {
			return "", restoreErr
		}
		return line, err
	}
}

// ctrlCReader turns Ctrl-C into Ctrl-U, which erases the line. The editor would otherwise take
// Ctrl-C for the end of input.
type ctrlCReader struct{ io.Reader }

func (k ctrlCReader) Read(p []byte) (int, error) {
	const ctrlC, ctrlU = 3, 21
	n, err := k.Reader.Read(p)
	for i, key := range p[:n] {
		if key == ctrlC {
			p[i] = ctrlU
		}
	}
	return n, err
}

// completeVerb extends the line as far as the verbs that start with it agree.
func completeVerb(line string, at int, key rune) (string, int, bool) {
	if key != '\t' || at != len(line) {
		return "", 0, false
	}
	common, found := "", false
	for _, cmd := range shownCommands() {
		if word := cmd.name + " "; strings.HasPrefix(word, strings.ToUpper(line)) {
			if !found {
				common, found = word, true
			}
			for !strings.HasPrefix(word, common) {
				common = common[:len(common)-1]
			}
		}
	}
	return common, len(common), found
}
