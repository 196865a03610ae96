package main

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/urfave/cli/v2"
)

const (
	tagline   = "back up to a ring of machines that heals itself, with no server"
	exitCodes = "0 done in full, 1 failed, 2 wrong usage, 3 done in part"
	helpHint  = `"testapp help" lists the commands`
	helpWidth = 80
)

// version is set for a release, with -ldflags "-X main.version=1.2.3".
var version string

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

func (p *printer) printVersion() error {
	platform := runtime.GOOS + "/" + runtime.GOARCH
	return p.show(map[string]string{"version": buildVersion(), "go": runtime.Version(), "platform": platform}, fullOutcome, func() {
		p.line("testapp (ringvault) %s, %s, %s", buildVersion(), runtime.Version(), platform)
	})
}

func helpCommand() command {
	return command{
		name: "help", args: "[COMMAND]", about: "show the commands, or the flags and examples of one",
		examples: []string{"help BACKUP"},
		run: func(c *call) error {
			if len(c.args) > 0 {
				if _, ok := findCommand(c.args[0]); !ok {
					return usageErrorWithHint(suggest(c.args[0], helpHint), "there is no command %q", c.args[0])
				}
			}
			c.printHelp(c.args)
			return nil
		},
	}
}

// printHelp describes the command that words start with, after any peer's name.
func (p *printer) printHelp(words []string) {
	for _, word := range words[:min(len(words), 2)] {
		if cmd, ok := findCommand(word); ok {
			p.text(cmd.help())
			return
		}
	}
	p.text(overview())
}

func overview() string {
	var text strings.Builder
	text.WriteString("testapp: " + tagline + `

Usage: testapp PEER VERB [ARGS]
Verbs are in any case, and flags may stand anywhere.

Try it on this machine:
  testapp --local peer1 BACKUP README.md 3
  testapp peer1 RESTORE README.md
  testapp down
`)
	for _, g := range groups() {
		fmt.Fprintf(&text, "\n%s:\n", g.title)
		for _, cmd := range g.commands {
			text.WriteString(helpEntry(cmd.synopsis(), cmd.about, 30))
		}
	}
	fmt.Fprintf(&text, "\nFlags of every command:\n%s\nExit codes: %s.\n", flagHelp(commonFlags()), exitCodes)
	return text.String() + "\"testapp help VERB\" has a verb's flags and examples.\n"
}

func (cmd command) help() string {
	text := fmt.Sprintf("Usage: testapp %s\n\n%s.\n", cmd.synopsis(), capitalize(cmd.about))
	if cmd.details != "" {
		text += "\n" + cmd.details + "\n"
	}
	text += "\nFlags:\n" + flagHelp(cmd.flags) + helpEntry("--home DIR, --json", `see "testapp help"`, flagColumn) + "\nExamples:\n"
	for _, example := range cmd.examples {
		text += "  testapp " + example + "\n"
	}
	return text + "\nExit codes: " + exitCodes + ".\n"
}

func capitalize(text string) string { return strings.ToUpper(text[:1]) + text[1:] }

const flagColumn = 27

func flagHelp(flags []cli.Flag) string {
	var text strings.Builder
	for _, doc := range flagDocs(flags) {
		text.WriteString(helpEntry(doc.form(), doc.usage, flagColumn))
	}
	return text.String()
}

// helpEntry puts about beside term, wrapped to the right of column.
func helpEntry(term, about string, column int) string {
	text, line := "", fmt.Sprintf("  %-*s", column-3, term+" ")
	for word := range strings.FieldsSeq(about) {
		if len(line)+1+len(word) > helpWidth {
			text, line = text+line+"\n", strings.Repeat(" ", column-1)
		}
		line += " " + word
	}
	return text + line + "\n"
}

type flagDoc struct{ name, value, usage string }

func (d flagDoc) form() string { return strings.TrimSpace("--" + d.name + " " + d.value) }

// flagDocs describes the flags that are not hidden. As in package flag, a back-quoted word in the
// usage names the flag's value. A leading "`WORD`: " names it without appearing in the text.
func flagDocs(flags []cli.Flag) []flagDoc {
	var docs []flagDoc
	for _, flag := range flags {
		described, ok := flag.(cli.DocGenerationFlag)
		if visible, canHide := flag.(cli.VisibleFlag); !ok || canHide && !visible.IsVisible() {
			continue
		}
		doc := flagDoc{name: flag.Names()[0], usage: described.GetUsage()}
		if parts := strings.SplitN(doc.usage, "`", 3); len(parts) == 3 {
			doc.value, doc.usage = parts[1], strings.TrimPrefix(strings.Join(parts, ""), parts[1]+": ")
		} else if takesValue(flag) {
			doc.value = "VALUE"
		}
		docs = append(docs, doc)
	}
	return docs
}
