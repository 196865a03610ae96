package textfile

import (
	"encoding/binary"
	"errors"
	"strings"
	"testing"
	"unicode/utf16"
)

func asUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	const clean = "*.tmp\nBüro/💀\n"
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	for _, saved := range []string{
		clean, windows, "\ufeff" + windows, strings.ReplaceAll(clean, "\n", "\r"),
		asUTF16(binary.LittleEndian, "\ufeff"+windows), asUTF16(binary.BigEndian, "\ufeff"+windows),
		asUTF16(binary.LittleEndian, clean), asUTF16(binary.BigEndian, clean),
	} {
		if got, err := ReadFrom(strings.NewReader(saved), int64(len(saved))); err != nil || got != clean {
			t.Errorf("%q: %q, %v", saved, got, err)
		}
	}
	if got, err := Decode([]byte("caf\xe9")); err != nil || got != "caf\xe9" {
		t.Errorf("bytes that are not UTF-8 became %q, %v", got, err)
	}
}

func TestRefusals(t *testing.T) {
	for saved, want := range map[string]string{"\xff\xfea": "cut short", "\x00\x00\x00\x00": "not text", "123456789": "limit of 8"} {
		if _, err := ReadFrom(strings.NewReader(saved), 8); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", saved, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _ := Decode(data); strings.ContainsAny(text, "\r\x00") || strings.HasPrefix(text, "\ufeff") {
			t.Fatalf("%q became %q", data, text)
		}
	})
}

func TestAppendedFilesOfTwoEncodingsAreRefused(t *testing.T) {
	ascii := strings.Repeat("rvk1 abcd ", 6)
	little, big := "\xff\xfe"+strings.Repeat("a\x00", 60), "\xfe\xff"+strings.Repeat("\x00a", 60)
	for _, data := range []string{ascii + little, ascii + little[2:], little + ascii, ascii + "\n" + little, little + big} {
		if text, err := Decode([]byte(data)); !errors.Is(err, errMixed) {
			t.Errorf("%q gave %q, %v", data, text, err)
		}
	}
}
