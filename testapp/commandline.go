package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"
)

// commandLine is a command line split into flags and other words. The split lets flags stand
// anywhere, although urfave/cli takes all that follows the first word for arguments.
type commandLine struct {
	words []string
	flags []givenFlag
}

type givenFlag struct {
	name string
	// text is "--name" or "--name=value".
	text string
	// typed is the name with the dashes that the user gave it.
	typed      string
	known      bool
	lacksValue bool
}

// splitLine separates flags from words before the command is known. It can do so because a flag of
// a given name takes a value either in every command or in none.
func splitLine(args []string) commandLine {
	known := commonFlags()
	for _, cmd := range allCommands() {
		known = append(known, cmd.flags...)
	}
	var line commandLine
	for i := 0; i < len(args); i++ {
		if args[i] == "--" {
			line.words = append(line.words, args[i+1:]...)
			break
		}
		if len(args[i]) < 2 || args[i][0] != '-' || unicode.IsDigit(rune(args[i][1])) {
			line.words = append(line.words, args[i])
			continue
		}
		text := strings.TrimPrefix(args[i][1:], "-")
		name, _, hasValue := strings.Cut(text, "=")
		flag := findFlag(known, name)
		given := givenFlag{name: name, text: "--" + text, typed: strings.TrimSuffix(args[i], text) + name, known: flag != nil}
		if flag != nil && takesValue(flag) && !hasValue {
			if i++; i < len(args) {
				given.text += "=" + args[i]
			} else {
				given.lacksValue = true
			}
		}
		line.flags = append(line.flags, given)
	}
	return line
}

// has reports whether a switch is on.
func (l commandLine) has(name string) bool {
	on := false
	for _, given := range l.flags {
		if given.name == name {
			_, value, hasValue := strings.Cut(given.text, "=")
			parsed, err := strconv.ParseBool(value)
			on = !hasValue || err == nil && parsed
		}
	}
	return on
}

func (l commandLine) unknownFlag() error {
	for _, given := range l.flags {
		if !given.known {
			return usageErrorWithHint(helpHint, "there is no flag %s", given.typed)
		}
	}
	return nil
}

func findFlag(flags []cli.Flag, name string) cli.Flag {
	for _, flag := range flags {
		if slices.Contains(flag.Names(), name) {
			return flag
		}
	}
	return nil
}

func takesValue(flag cli.Flag) bool {
	_, isSwitch := flag.(*cli.BoolFlag)
	return !isSwitch
}

// suggest prefixes hint with the command of which word is most likely a misspelling, if any.
func suggest(word, hint string) string {
	const farthest, longest = 2, 32
	best, distance := "", farthest+1
	for _, cmd := range shownCommands() {
		d := smetrics.WagnerFischer(strings.ToUpper(word[:min(len(word), longest)]), strings.ToUpper(cmd.name), 1, 1, 1)
		if d < distance && d < len(cmd.name)-1 {
			best, distance = cmd.synopsis(), d
		}
	}
	if best == "" {
		return hint
	}
	return fmt.Sprintf("did you mean %q? %s", "testapp "+best, hint)
}
