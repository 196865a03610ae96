package protocol

import (
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"
)

var (
	someTicket = Ticket{Ring: RingID{1}, Inviter: [32]byte{2}, Secret: [16]byte{3}, Addresses: []string{"127.0.0.1:7000", "[::1]:7000"}}
	someKit    = Kit{Ring: RingID(noise(1, 32)), Secret: [32]byte(noise(2, 32)), Addresses: []string{"localhost:7000"}}
)

func textOf(t testing.TB, code interface{ Text() (string, error) }) string {
	text, err := code.Text()
	check(t, err)
	return text
}

func asUTF16(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func asPeopleSaveIt(text string) map[string]string {
	broken := func(with string) string { return text[:2] + with + text[2:40] + with + text[40:] }
	return map[string]string{
		"clean":            text,
		"BOM and CRLF":     "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") + "\r\n",
		"wrapped":          "  " + broken(" \n\t"),
		"quoted mail":      "> " + broken("\n> "),
		"capitals":         strings.ToUpper(text),
		"quotation marks":  "“" + text + "”",
		"code block":       "```\n" + text + "\n```",
		"word processor":   broken("\u00a0\u200b\u00ad–"),
		"notes":            "Keep this rvk1 or rvt1 code safe.\n" + text + "\nIt begins with rvk1 or rvt1.",
		"no full stop":     strings.TrimSuffix(text, ".") + "\nprinted on Monday",
		"UTF-16LE":         asUTF16("\ufeff"+broken("\u00a0\r\n"), binary.LittleEndian),
		"UTF-16BE":         asUTF16("\ufeff"+broken("\u00a0\r\n"), binary.BigEndian),
		"UTF-16 sans mark": asUTF16(text, binary.LittleEndian),
	}
}

func TestCodesAsPeopleSaveThem(t *testing.T) {
	for how, text := range asPeopleSaveIt(textOf(t, someTicket)) {
		if got, err := ParseTicket(text); err != nil || !reflect.DeepEqual(got, someTicket) || !IsTicket(text) {
			t.Errorf("ticket, %s: %+v, %v", how, got, err)
		}
	}
	for how, text := range asPeopleSaveIt(textOf(t, someKit)) {
		if got, err := ParseKit(text); err != nil || !reflect.DeepEqual(got, someKit) {
			t.Errorf("kit, %s: %+v, %v", how, got, err)
		}
	}
}

func TestMistypedCodesFailTheirChecksum(t *testing.T) {
	for text, parse := range map[string]func(string) error{
		textOf(t, someTicket): func(text string) error { _, err := ParseTicket(text); return err },
		textOf(t, someKit):    func(text string) error { _, err := ParseKit(text); return err },
	} {
		text = strings.TrimSuffix(normalize(text), ".")
		for i := len(kitPrefix); i < len(text); i++ {
			wantError(t, parse(text[:i]), "checksum")
			wantError(t, parse(text[:i]+text[i+1:]), "checksum")
			for _, wrong := range "abz270=é" {
				if wrong != rune(text[i]) {
					wantError(t, parse(text[:i]+string(wrong)+text[i+1:]), "checksum")
				}
			}
		}
		wantError(t, parse(text[1:]), "begins with")
		wantError(t, parse(strings.Repeat(text, 200)), "too many")
	}
}

func TestWhatIsMeantAsATicket(t *testing.T) {
	for text, want := range map[string]bool{"peer1": false, "srv-t1": false, "": false, "rvt1-ab": true, textOf(t, someKit): false} {
		if IsTicket(text) != want {
			t.Errorf("IsTicket(%q) is %v", text, !want)
		}
	}
}

// withChecksum takes the fuzzer past the checksum.
func withChecksum(b []byte) string {
	b = append(b[:len(b):len(b)], make([]byte, (5-len(b)%5)%5)...)
	sum := sha256.Sum256(b)
	return base32.StdEncoding.EncodeToString(append(b, sum[:checksumSize]...))
}

func TestNewerKitIsRefusedByName(t *testing.T) {
	_, err := ParseKit(kitPrefix + withChecksum([]byte{version + 1}))
	wantIs(t, err, ErrNewerFormat)
	wantError(t, err, "format version 2")
}

func fuzzCode[T interface{ Text() (string, error) }](f *testing.F, seed T, prefix string, parse func(string) (T, error)) {
	for _, text := range asPeopleSaveIt(textOf(f, seed)) {
		f.Add(text)
	}
	body, err := Marshal(seed)
	check(f, err)
	f.Add(string(append([]byte{version}, body...)))
	f.Fuzz(func(t *testing.T, input string) {
		for _, text := range []string{input, prefix + withChecksum([]byte(input))} {
			if code, err := parse(text); err == nil && len(text) < maxCodeText/2 {
				if again, err := parse(textOf(t, code)); err != nil || !reflect.DeepEqual(again, code) {
					t.Fatalf("%+v comes back as %+v, %v", code, again, err)
				}
			}
		}
	})
}

func FuzzTicket(f *testing.F) { fuzzCode(f, someTicket, ticketPrefix, ParseTicket) }

func FuzzKit(f *testing.F) { fuzzCode(f, someKit, kitPrefix, ParseKit) }
