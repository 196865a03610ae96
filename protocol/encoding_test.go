package protocol

import (
	"bytes"
	"slices"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/ringvault/ringvault/chord"
)

func TestDecodingLimits(t *testing.T) {
	long, err := Marshal(make([]Count, 1<<16+1))
	check(t, err)
	_, err = Unmarshal[[]Count](long)
	wantError(t, err, "max number of elements")
	_, err = Unmarshal[Hops](slices.Concat([]byte{0xa1, 9}, bytes.Repeat([]byte{0x81}, 20), []byte{0}))
	wantError(t, err, "nested level")
	_, err = Unmarshal[[]chord.Peer]([]byte{0x9f, 0xff})
	wantError(t, err, "indefinite-length")
}

// hollow is a list of n locations, each with as many holders as an array may have, at one byte each.
func hollow(n byte) []byte {
	location := append([]byte{0xa1, 1, 0x99, 0xff, 0xff}, bytes.Repeat([]byte{0xa0}, 0xffff)...)
	return append([]byte{0x98, n}, bytes.Repeat(location, int(n))...)
}

func TestSmallMessageCannotBecomeAHugeValue(t *testing.T) {
	_, err := Unmarshal[[]Location](hollow(60))
	wantError(t, err, "3932160 elements in all")
	_, err = UnmarshalPadded[[]Location](append(hollow(5), 0, 0))
	wantError(t, err, "elements in all")

	// The fullest message in real use.
	page, err := Marshal(StampPage{Stamps: make([]Stamp, 32<<10)})
	check(t, err)
	_, err = Unmarshal[StampPage](page)
	check(t, err)
}

func FuzzCountElements(f *testing.F) {
	for _, c := range codecs() {
		f.Add(c.sample(f))
	}
	var count func(v any) int64
	count = func(v any) (n int64) {
		switch v := v.(type) {
		case []any:
			for _, element := range v {
				n += 1 + count(element)
			}
		case map[any]any:
			for _, value := range v {
				n += count(value)
			}
		}
		return n
	}
	// A repeated key would hide one of its values from the judge.
	options := decoding.DecOptions()
	options.DupMapKey = cbor.DupMapKeyEnforcedAPF
	judge, err := options.DecMode()
	check(f, err)
	f.Fuzz(func(t *testing.T, b []byte) {
		var v any
		if got, err := countElements(b); judge.Unmarshal(b, &v) == nil && count(v) <= maxElements && got != count(v) {
			t.Fatalf("%x has %d elements, not %d (%v)", b, count(v), got, err)
		}
	})
}
