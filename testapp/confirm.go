package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxAnswer bounds the line that answers a question.
const maxAnswer = 1024

// errDeclined ends a command whose question was not answered with yes.
var errDeclined = errors.New("the answer was not yes, so nothing was changed")

// asks reports whether a question can be put to the user: a terminal shows it and takes the answer, the command is not
// in the background, and --yes was not given.
func (c *call) asks() bool {
	keyboard, typed := terminal(c.stdin)
	_, shown := terminal(c.stderr)
	return typed && shown && inForeground(keyboard) && !c.flags.Bool("yes")
}

// confirm prints what a command is about to do, a sentence to a line, and returns errDeclined unless the user answers the
// question with yes. Where no question can be put, it prints the sentences as notes, even with --quiet, and returns nil.
func (c *call) confirm(question string, sentences ...string) error {
	if !c.asks() {
		for _, sentence := range sentences {
			c.warn("note", sentence)
		}
		return nil
	}
	for _, sentence := range sentences {
		c.warnText(escape(sentence) + "\n")
	}
	c.warnText(escape(question) + " [y/N] ")
	answer, err := untilDone(c, func() (string, error) { return readLine(c.stdin) })
	if err != nil {
		c.warnText("\n")
	}
	switch answer = strings.ToLower(strings.TrimSpace(answer)); {
	case err != nil && !errors.Is(err, io.EOF):
		return fmt.Errorf("cannot read the answer: %w", err)
	case err != nil || answer != "y" && answer != "yes":
		return errDeclined
	}
	return nil
}

// readLine reads byte by byte, so that it takes nothing from the lines that SHELL reads next.
func readLine(r io.Reader) (string, error) {
	var line []byte
	for b := make([]byte, 1); len(line) < maxAnswer; line = append(line, b[0]) {
		if _, err := io.ReadFull(r, b); err != nil || b[0] == '\n' {
			return string(line), err
		}
	}
	return "", errors.New("it is too long")
}

// untilDone reads standard input in a goroutine, so that Ctrl-C can end the wait. SHELL reads on afterwards, and would
// lose a line to that goroutine, so there the read is waited for.
func untilDone(c *call, read func() (string, error)) (string, error) {
	type result struct {
		text string
		err  error
	}
	done := make(chan result, 1)
	go func() {
		text, err := read()
		done <- result{text, err}
	}()
	select {
	case r := <-done:
		return r.text, r.err
	case <-c.ctx.Done():
		if c.shell != nil {
			c.warnText("\nPress Enter to return to the prompt. ")
			<-done
		}
		return "", c.ctx.Err()
	}
}
