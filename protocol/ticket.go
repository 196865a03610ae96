package protocol

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"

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
func IsTicket(text string) bool {
	// A peer's name may hold the prefix, as "srv-t1" does, but not a code after it.
	before, after, found := strings.Cut(normalize(text), ticketPrefix)
	return found && (before == "" || len(after) >= 32)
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

// encodeCode returns the base 32 of the version, v in CBOR, zeros, and a checksum. The zeros
// pad it to whole groups of five bytes, so that a change to any character is detected.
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

// decodeCodes decodes every valid code that follows prefix in text, and fails if there is none. what names it in errors.
func decodeCodes[T Ticket | Kit](what, prefix, text string) (all []T, err error) {
	if len(text) > maxCodeText {
		return nil, fmt.Errorf("the text has %d bytes, too many for a %s", len(text), what)
	}
	candidates := strings.Split(normalize(text), prefix)[1:]
	if len(candidates) == 0 {
		return nil, fmt.Errorf("this is not a %s, or its start is mistyped: a %s begins with %q", what, what, prefix)
	}
	for _, candidate := range candidates {
		b := decodeToChecksum(candidate)
		if b == nil {
			continue // notes around the code may hold the prefix too
		}
		if err := checkVersion("the "+what, b[0]); err != nil {
			return nil, err
		}
		var v T
		if _, err := decoding.UnmarshalFirst(b[1:], &v); err != nil {
			return nil, fmt.Errorf("cannot read the %s: %w", what, err)
		}
		all = append(all, v)
	}
	if len(all) == 0 {
		return nil, errors.New("the " + what + " fails its checksum: it is mistyped or cut short")
	}
	return all, nil
}

// decodeToChecksum decodes text up to the group that is the checksum of those
// before it, so a code needs no mark at its end. It gives nil if there is none.
func decodeToChecksum(text string) (b []byte) {
	const groupSize = 8
	for ; len(text) >= groupSize; text = text[groupSize:] {
		group, err := base32.StdEncoding.DecodeString(strings.ToUpper(text[:groupSize]))
		if err != nil {
			break
		}
		if sum := sha256.Sum256(b); len(b) > 0 && bytes.Equal(sum[:checksumSize], group) {
			return b
		}
		b = append(b, group...)
	}
	return nil
}

// fromUTF16 converts text that begins with a UTF-16 byte order mark.
func fromUTF16(text string) string {
	var order binary.ByteOrder
	switch {
	case strings.HasPrefix(text, "\xff\xfe"):
		order = binary.LittleEndian
	case strings.HasPrefix(text, "\xfe\xff"):
		order = binary.BigEndian
	default:
		return text
	}
	var units []uint16
	for b := []byte(text); len(b) >= 2; b = b[2:] {
		units = append(units, order.Uint16(b))
	}
	return string(utf16.Decode(units))
}

// normalize lowers the case, and drops what editors, mail and chat programs add to a code.
func normalize(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Cc, unicode.Pd, unicode.Quotation_Mark) || r == '>' || r == '`' {
			return -1
		}
		return unicode.ToLower(r)
	}, fromUTF16(text))
}
