package main

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/client"
)

// noteBareSize says what a size without a unit means, since few users expect kilobytes. what names the argument or flag.
func (c *call) noteBareSize(what, text string, size client.Size) {
	text = strings.TrimSpace(text)
	if size > 0 && strings.Trim(text, "0123456789.") == "" {
		c.note(fmt.Sprintf("%s %s means %s; write %[2]sMB or %[2]sGB if you meant more", what, text, humanize.SIWithDigits(float64(size), 3, "B")))
	}
}
