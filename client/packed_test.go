package client

import (
	"encoding"
	"testing"

	"pgregory.net/rapid"
)

// Values are made by reflection, so a field that packing forgets fails the test.
func checkPacking[T interface {
	comparable
	encoding.BinaryMarshaler
}](t *testing.T) {
	t.Helper()
	values := rapid.Make[T]()
	for seed := range 50 {
		var back T
		value := values.Example(seed)
		data, err := value.MarshalBinary()
		if err != nil || any(&back).(encoding.BinaryUnmarshaler).UnmarshalBinary(data) != nil || back != value {
			t.Fatalf("%+v became %+v: %v", value, back, err)
		}
	}
}

func TestPackingKeepsEveryField(t *testing.T) {
	checkPacking[OwnChunk](t)
	checkPacking[StoredChunk](t)
	checkPacking[SuccessorChunk](t)
}

func FuzzUnpack(f *testing.F) {
	f.Add(make([]byte, 70))
	f.Add(make([]byte, 69))
	f.Fuzz(func(t *testing.T, data []byte) {
		if new(StoredChunk).UnmarshalBinary(data) == nil && len(data) < 70 {
			t.Fatalf("%d bytes passed for an entry", len(data))
		}
	})
}
