package protocol

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/ringvault/ringvault/chord"
)

// The prefixes hold a "1", which base 32 lacks, so they never occur inside a code.
const (
	ticketPrefix = "rvt1"
	kitPrefix    = "rvk1"

	checksumSize = 5
	maxCodeText  = 16 << 10
)

// Ticket lets one newcomer into a ring.
type Ticket struct {
	_    struct{} `cbor:",toarray"`
	Ring RingID
	// Inviter is the only peer that may be shown the secret.
	Inviter   chord.ID
	Secret    [16]byte
	Addresses []string
}

// Kit is all that a member needs to get its backups back.
type Kit struct {
	_      struct{} `cbor:",toarray"`
	Ring   RingID
	Secret [32]byte
	// Addresses are of peers that were up when the kit was made.
	Addresses []string
}

// Text gives the ticket as one word.
func (t Ticket) Text() (string, error) {
	code, err := encodeCode(t)
	return ticketPrefix + "-" + code, err
}

// IsTicket reports whether text is meant as a ticket, be it right or mistyped.
func IsTicket(text string) bool { return strings.Contains(tidy(text), ticketPrefix) }

// ParseTicket reads a ticket, whatever spaces, line breaks and case it has gained.
func ParseTicket(text string) (Ticket, error) {
	var t Ticket
	err := decodeCode("ticket", ticketPrefix, text, &t)
	return t, err
}

// Text gives the kit in short groups that can be copied by hand. A full stop ends it.
func (k Kit) Text() (string, error) {
	code, err := encodeCode(k)
	var lines []string
	for line := range slices.Chunk([]byte(kitPrefix+code), 48) {
		lines = append(lines, string(bytes.Join(slices.Collect(slices.Chunk(line, 4)), []byte(" "))))
	}
	return strings.Join(lines, "\n") + ".", err
}

// ParseKit finds a kit in text, which may have notes before and after it.
func ParseKit(text string) (Kit, error) {
	var k Kit
	err := decodeCode("recovery kit", kitPrefix, text, &k)
	return k, err
}

// A code is base 32 of: the version, CBOR, zeros, and a checksum. The zeros
// make it whole groups, so that every character counts.
func encodeCode[T Ticket | Kit](v T) (string, error) {
	body, err := Marshal(v)
	if err != nil {
		return "", err
	}
	b := append([]byte{version}, body...)
	b = append(b, make([]byte, (5-len(b)%5)%5)...)
	sum := sha256.Sum256(b)
	return strings.ToLower(base32.StdEncoding.EncodeToString(append(b, sum[:checksumSize]...))), nil
}

func decodeCode[T Ticket | Kit](what, prefix, text string, v *T) error {
	if len(text) > maxCodeText {
		return fmt.Errorf("the text has %d bytes, too many for a %s", len(text), what)
	}
	text = tidy(text)
	start := strings.LastIndex(text, prefix)
	if start < 0 {
		return fmt.Errorf("this is not a %s, or its start is mistyped: a %s begins with %q", what, what, prefix)
	}
	code, _, _ := strings.Cut(text[start+len(prefix):], ".")
	mistyped := errors.New("the " + what + " fails its checksum: it is mistyped or cut short")
	b, err := base32.StdEncoding.DecodeString(strings.ToUpper(code))
	if err != nil || len(b) <= checksumSize {
		return mistyped
	}
	b, check := b[:len(b)-checksumSize], b[len(b)-checksumSize:]
	if sum := sha256.Sum256(b); !bytes.Equal(sum[:checksumSize], check) {
		return mistyped
	}
	if err := checkVersion("the "+what, b[0]); err != nil {
		return err
	}
	if _, err := decoding.UnmarshalFirst(b[1:], v); err != nil {
		return fmt.Errorf("cannot read the %s: %w", what, err)
	}
	return nil
}

// tidy drops what editors, mail and chat programs add to a code.
func tidy(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Cc, unicode.Pd, unicode.Quotation_Mark) || r == '>' || r == '`' {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
}
