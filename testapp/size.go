package main

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/ringvault/ringvault/client"
)

// noteBareSize says which size was understood, if text is a number without a unit. what is the flag, key or verb.
func (c *call) noteBareSize(what, text string, size client.Size) {
	number := strings.TrimSuffix(strings.TrimSpace(text), "/s")
	if size > 0 && strings.Trim(number, "0123456789.") == "" {
		c.note(fmt.Sprintf("%s %s means %s, since a number without a unit counts kilobytes; for more, write %[2]sMB or %[2]sGB", what, number, humanize.Bytes(uint64(size))))
	}
}
