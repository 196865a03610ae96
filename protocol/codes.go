package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/plural"
)

// maxNamed bounds the tickets or kits that an error names.
const maxNamed = 4

// ParseTicket reads a ticket, whatever spaces, line breaks and case it has gained. It refuses text that has two.
func ParseTicket(text string) (Ticket, error) {
	found, err := decodeCodes[Ticket]("ticket", ticketPrefix, text)
	if err != nil {
		return Ticket{}, err
	}
	var names []string
	for _, t := range found {
		// Tickets of one inviter begin alike. Their ends are checksums, which give no secret away.
		code, err := encodeCode(t)
		if err != nil {
			return Ticket{}, err
		}
		name := fmt.Sprintf("one from %s that ends in %s", printable(strings.Join(t.Addresses, " or ")), code[len(code)-6:])
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if len(names) > 1 {
		return Ticket{}, fmt.Errorf("there are %d different tickets, %s; give only the one that is meant", len(names), plural.List(names, maxNamed))
	}
	return found[0], nil
}

// ParseKit finds a kit in text, which may have notes before and after it. It refuses text that has the kits of two members.
// Of several printings of one member's kit it gives the last, with the addresses of all.
func ParseKit(text string) (Kit, error) {
	kit, err := onlyKit(text)
	return kit.Kit, err
}

// KitOwner gives the member whose kit ParseKit finds, and the name in the kit's heading, or "" if it has none.
func KitOwner(text string) (member MemberID, name string, err error) {
	kit, err := onlyKit(text)
	if err != nil {
		return member, "", err
	}
	return kit.member(), kit.name, nil
}

// headedKit is a kit with the name in the heading above it, if it has one.
type headedKit struct {
	Kit
	name string
}

func (k headedKit) member() MemberID { return MemberOf(chunker.NewKeys(k.Secret).Signing()) }

func (k headedKit) describe() string {
	if k.name == "" {
		return fmt.Sprintf("the member %.12s", k.member())
	}
	return fmt.Sprintf("%s (%.12s)", k.name, k.member())
}

// kitHeading matches the first line that KIT prints, also when it was wrapped or quoted in a mail.
var kitHeading = regexp.MustCompile(`(?i)recovery[\s\pZ>]+kit[\s\pZ>]+for[\s\pZ>]+([\pL\pN._-]{1,63}),[\s\pZ>]+made`)

func onlyKit(text string) (headedKit, error) {
	if _, err := decodeCodes[Kit]("recovery kit", kitPrefix, text); err != nil {
		return headedKit{}, err
	}
	kits, mistyped := findKits(strings.ReplaceAll(fromUTF16(text), "\x00", ""))
	var names []string
	for _, kit := range kits {
		names = append(names, kit.describe())
	}
	// A mistyped kit may be the one that was meant, so it must not leave the choice to the other.
	for _, name := range mistyped {
		if !slices.ContainsFunc(kits, func(k headedKit) bool { return strings.EqualFold(k.name, name) }) {
			names = append(names, name+" (mistyped or cut short)")
		}
	}
	switch {
	case len(kits) == 0:
		return headedKit{}, errors.New("the recovery kit is cut in two by a heading")
	case len(names) > 1:
		return headedKit{}, fmt.Errorf("there are recovery kits of %d members, %s; put the one that is meant in a file of its own", len(names), plural.List(names, maxNamed))
	}
	return kits[0], nil
}

// findKits gives one kit for each member, and the names in the headings whose code cannot be read.
func findKits(text string) (kits []headedKit, mistyped []string) {
	names := []string{""}
	for _, heading := range kitHeading.FindAllStringSubmatch(text, -1) {
		names = append(names, heading[1])
	}
	for i, section := range kitHeading.Split(text, -1) {
		name := names[i]
		found, err := decodeCodes[Kit]("recovery kit", kitPrefix, section)
		if err != nil && name != "" && !slices.Contains(mistyped, name) {
			mistyped = append(mistyped, name)
		}
		for _, kit := range found {
			kits, name = addPrinting(kits, headedKit{kit, name}), ""
		}
	}
	return kits, mistyped
}

// addPrinting adds kit to kits, in the place of an earlier printing if there is one.
func addPrinting(kits []headedKit, kit headedKit) []headedKit {
	i := slices.IndexFunc(kits, func(k headedKit) bool { return k.Secret == kit.Secret })
	if i < 0 {
		return append(kits, kit)
	}
	for _, address := range kits[i].Addresses {
		if kits[i].Ring == kit.Ring && !slices.Contains(kit.Addresses, address) {
			kit.Addresses = append(kit.Addresses, address)
		}
	}
	kits[i] = headedKit{kit.Kit, cmp.Or(kit.name, kits[i].name)}
	return kits
}
