// Package textfile reads short texts as people really save them: with a byte
// order mark, as UTF-16, or with the line ends of another system.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"
)

// Appending one file to another can mix encodings. Decoding either part would silently turn the other into noise.
var (
	errMixed = errors.New("it has zero bytes among other text, as when files in UTF-16 and UTF-8 were joined; save it again as plain text")
	// otherEncoding matches a longer run of ASCII bytes than UTF-16 has in any script.
	otherEncoding = regexp.MustCompile(`[ -~\t\r\n]{48}`)
)

// swappedMark is the byte order mark of the other byte order. It is no character.
const swappedMark = 0xfffe

// Read decodes the file at path, which may have up to limit bytes.
func Read(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	text, err := ReadFrom(file, limit)
	if err := errors.Join(err, file.Close()); err != nil {
		return "", fmt.Errorf("cannot read %s: %w", path, err)
	}
	return text, nil
}

// ReadFrom decodes all of r, which may have up to limit bytes.
func ReadFrom(r io.Reader, limit int64) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(data)) > limit {
		return "", fmt.Errorf("it is longer than the limit of %d bytes", limit)
	}
	return Decode(data)
}

// Decode gives data with no byte order mark and with "\n" for every line end.
// UTF-16 becomes UTF-8. Other bytes are kept, since a file name need not be UTF-8.
func Decode(data []byte) (string, error) {
	text := string(data)
	if order := utf16Order(data); order != nil {
		if otherEncoding.Match(data) {
			return "", errMixed
		}
		if len(data)%2 != 0 {
			return "", errors.New("it has zero bytes, so it is not plain text, or UTF-16 that was cut short")
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		if slices.Contains(units, swappedMark) {
			return "", errMixed
		}
		text = string(utf16.Decode(units))
	}
	if strings.ContainsRune(text, 0) {
		return "", errors.New("it is not text in UTF-8 or UTF-16")
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimLeft(text, "\ufeff")), nil
}

// utf16Order gives the byte order of data, or nil if it is not UTF-16. Without a byte order mark it
// goes by the zero halves of ASCII characters, since no other text has zero bytes.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}):
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}):
		return binary.BigEndian
	}
	var zeros [2]int
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[1] > zeros[0]:
		return binary.LittleEndian
	case zeros[0] > zeros[1]:
		return binary.BigEndian
	}
	return nil
}
