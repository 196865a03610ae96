package client

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Path is a file's path, or other text from a user, as raw bytes: it need not
// be UTF-8. Convert it with string(p) to use it, and call String to show it.
//
// In JSON a byte that is not part of valid UTF-8 becomes one of the lone
// surrogates \udc80 to \udcff, as with Python's "surrogateescape".
type Path string

// String escapes what could mislead a terminal or its reader: control
// characters, changes of writing direction, and bytes that are not UTF-8.
func (p Path) String() string {
	var out strings.Builder
	for rest := string(p); rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		if r == utf8.RuneError && size == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			quoted := strconv.QuoteToASCII(rest[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		} else {
			out.WriteString(rest[:size])
		}
		rest = rest[size:]
	}
	return out.String()
}

// MarshalJSON implements json.Marshaler.
func (p Path) MarshalJSON() ([]byte, error) {
	out := append(make([]byte, 0, len(p)+2), '"')
	for rest := string(p); rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		switch {
		case r == utf8.RuneError && size == 1:
			out = fmt.Appendf(out, `\udc%02x`, rest[0])
		case r == '"' || r == '\\':
			out = append(out, '\\', rest[0])
		case unicode.IsControl(r):
			out = fmt.Appendf(out, `\u%04x`, r)
		default:
			out = append(out, rest[:size]...)
		}
		rest = rest[size:]
	}
	return append(out, '"'), nil
}

// jsonEscape matches every escape, so that neither the second half of a
// surrogate pair nor text after an escaped backslash is taken for a raw byte.
var jsonEscape = regexp.MustCompile(`(?i)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|\\udc([89a-f][0-9a-f])|\\u[0-9a-f]{4}|\\.`)

// UnmarshalJSON implements json.Unmarshaler.
func (p *Path) UnmarshalJSON(data []byte) error {
	text := string(*p)
	if err := json.Unmarshal(data, &text); err != nil {
		return err
	}
	if !strings.ContainsRune(text, utf8.RuneError) || !bytes.ContainsRune(data, '\\') {
		*p = Path(text)
		return nil
	}
	data = bytes.TrimSpace(data)
	data = data[1 : len(data)-1]
	var out []byte
	done := 0
	for _, at := range jsonEscape.FindAllSubmatchIndex(data, -1) {
		out = append(out, data[done:at[0]]...)
		done = at[1]
		if at[2] >= 0 {
			b, err := strconv.ParseUint(string(data[at[2]:at[3]]), 16, 8)
			if err != nil {
				return err
			}
			out = append(out, byte(b))
			continue
		}
		if err := json.Unmarshal(fmt.Appendf(nil, `"%s"`, data[at[0]:at[1]]), &text); err != nil {
			return err
		}
		out = append(out, text...)
	}
	*p = Path(append(out, data[done:]...))
	return nil
}
