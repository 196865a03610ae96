package protocol

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var record = flag.String("record", "", "write today's messages to this new file, such as testdata/messages-v2.txt")

// A peer forwards what it has decoded, so a recorded header must also encode to the bytes that it was.
func TestRecordedMessagesAreForwardedUnchanged(t *testing.T) {
	all := codecs()
	if *record != "" {
		var text []byte
		for _, c := range all {
			text = fmt.Appendf(text, "%s %x\n", c.place, c.sample(t))
		}
		f, err := os.OpenFile(*record, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
		check(t, err)
		_, err = f.Write(text)
		check(t, err)
		check(t, f.Close())
	}
	files, err := filepath.Glob("testdata/messages-v*.txt")
	if err != nil || len(files) == 0 {
		t.Fatal("no recorded messages:", err)
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		check(t, err)
		for line := range strings.Lines(string(text)) {
			var place string
			var header []byte
			_, err := fmt.Sscanf(line, "%s %x", &place, &header)
			check(t, err)
			if i := slices.IndexFunc(all, func(c codec) bool { return c.place == place }); i < 0 {
				t.Errorf("%s: nothing reads %s any more", file, place)
			} else if got, err := all[i].recode(header); err != nil || !bytes.Equal(got, header) {
				t.Errorf("%s: %s, a %s, was\n%x, and is forwarded as\n%x, %v", file, place, all[i].name, header, got, err)
			}
		}
	}
}

func TestFrameOfVersion1IsRead(t *testing.T) {
	got, err := readFrame(bytes.NewReader([]byte{1, 9, 0, 0, 0, 1, 0, 0x10, 0, 2, 0xa0}))
	if err != nil || got.kind != 9 || !bytes.Equal(got.header, []byte{0xa0}) || got.body != 1<<20+2 {
		t.Fatalf("it is read as %+v, %v", got, err)
	}
}
