package main

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/settings"
)

func manCommand() command {
	return command{
		name: "man", about: "print the man page",
		examples: []string{"man | man -l -"},
		run:      func(c *call) error { c.text(manPage()); return nil },
	}
}

// roff makes lines of text print as they are.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "\n", "\n\\&").Replace(text) + "\n"
}

func manFlags(flags []cli.Flag) string {
	var text strings.Builder
	for _, doc := range flagDocs(flags) {
		text.WriteString(".TP\n.B\n" + roff(doc.form()) + roff(capitalize(doc.usage)+"."))
	}
	return text.String()
}

func manPage() string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH TESTAPP 1 \"\" \"ringvault %s\"\n.SH NAME\ntestapp \\- %s\n", buildVersion(), tagline)
	page.WriteString(".SH SYNOPSIS\n.B testapp\nPEER VERB [ARGS]\n.SH DESCRIPTION\n" +
		roff("The peers of a ringvault ring keep each other's backups, and cannot read them.\n"+
			"Verbs are in any case, and flags may stand anywhere. A size with no unit counts KB.") +
		".SH OPTIONS\n" + manFlags(commonFlags()))
	for _, g := range groups() {
		fmt.Fprintf(&page, ".SH %s\n", strings.ToUpper(g.title))
		for _, cmd := range g.commands {
			page.WriteString(".SS\n" + roff(cmd.synopsis()) + roff(capitalize(cmd.about)+"."))
			for paragraph := range strings.SplitSeq(cmd.details, "\n\n") {
				if paragraph != "" {
					page.WriteString(".PP\n" + roff(paragraph))
				}
			}
			page.WriteString(manFlags(cmd.flags) + ".PP\n.EX\n" + roff("testapp "+strings.Join(cmd.examples, "\ntestapp ")) + ".EE\n")
		}
	}
	page.WriteString(".SH EXIT STATUS\n" + roff(exitCodes+".") +
		".SH ENVIRONMENT\n.TP\n.B " + home.Variable + "\nThe directory in which peers live, each in a folder of its name.\n" +
		".SH FILES\n.TP\n.I PEER/" + settings.FileName + "\nThe peer's settings.\n.TP\n.I PEER/peer.log\nIts log.\n")
	return page.String()
}
