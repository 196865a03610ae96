package protocol

import (
	"bytes"
	"encoding"
	"slices"
	"testing"
)

func someDescriptor(degree Degree) (Descriptor, [][]byte) {
	var bodies [][]byte
	for i := range degree.Distinct() {
		bodies = append(bodies, noise(byte(i), degree.BodyLength(1001)))
	}
	return NewDescriptor(keyOf("owner"), FileID{7}, 3, degree, 1001, bodies), bodies
}

func formOf(t testing.TB, v encoding.BinaryMarshaler) []byte {
	b, err := v.MarshalBinary()
	check(t, err)
	return b
}

// signedForm is a descriptor or a record.
type signedForm interface {
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
	Verify() error
}

// wantEveryByteToCount changes and cuts a form at each place.
func wantEveryByteToCount(t *testing.T, form []byte, into signedForm) {
	t.Helper()
	check(t, into.UnmarshalBinary(form))
	check(t, into.Verify())
	for i := range form {
		changed := slices.Clone(form)
		changed[i] ^= 1
		if into.UnmarshalBinary(changed) == nil && into.Verify() == nil || into.UnmarshalBinary(form[:i]) == nil {
			t.Fatalf("a change or cut at byte %d goes unnoticed", i)
		}
	}
	wantError(t, into.UnmarshalBinary(append(slices.Clone(form), 0)), "size does not fit")
	wantIs(t, into.UnmarshalBinary(append([]byte{version + 1}, form[1:]...)), ErrNewerFormat)
}

func TestDescriptorChecksEachBody(t *testing.T) {
	for _, degree := range []Degree{{Data: 1, Parity: 2}, {Data: 4, Parity: 2}} {
		d, bodies := someDescriptor(degree)
		wantEveryByteToCount(t, formOf(t, d), new(Descriptor))
		for i, body := range bodies {
			check(t, d.Check(Shard(i), body))
			wantIs(t, d.Check(Shard(i+1), body), ErrWrongBody)
			wantIs(t, d.Check(Shard(i), body[1:]), ErrWrongBody)
			body[5] ^= 1
			wantIs(t, d.Check(Shard(i), body), ErrWrongBody)
		}
	}
}

func TestDescriptorLeftOutOfAMessage(t *testing.T) {
	upload, err := Unmarshal[Upload]([]byte{0xa0})
	check(t, err)
	wantError(t, upload.Descriptor.Verify(), "invalid degree")
	wantIs(t, upload.Descriptor.Check(0, nil), ErrWrongBody)
	if n := upload.Descriptor.BodyLength(); n != 0 {
		t.Fatalf("its body has %d bytes", n)
	}
}

func TestDescriptorLimits(t *testing.T) {
	for _, length := range []int{0, MaxChunk + 1} {
		d := NewDescriptor(keyOf("owner"), FileID{}, 0, Degree{Data: 1}, length, [][]byte{nil})
		wantError(t, d.Verify(), "the length")
		wantError(t, new(Descriptor).UnmarshalBinary(formOf(t, d)), "the length")
	}
}

func TestDegrees(t *testing.T) {
	for _, c := range []struct {
		data, parity uint8
		text         string
		valid        bool
	}{
		{1, 0, "1", true}, {1, 15, "16", true}, {1, 16, "17", false}, {4, 2, "4+2", true}, {30, 2, "30+2", true},
		{30, 3, "30+3", false}, {4, 0, "4+0", false}, {0, 3, "0+3", false}, {255, 255, "255+255", false},
	} {
		if d := (Degree{Data: c.data, Parity: c.parity}); d.String() != c.text || d.Valid() != c.valid {
			t.Errorf("%s is written %s, and valid is %v", c.text, d, d.Valid())
		}
	}
}

// Chunk IDs and slots are in every stored backup, so they must never change.
func TestStoredIDs(t *testing.T) {
	d, _ := someDescriptor(Degree{Data: 4, Parity: 2})
	if got := FileID(d.ID()).String(); got != "e99beb3731d32df3ceaabb7444792143ceef39885a4af441a7c44f2d78a1aeae" {
		t.Errorf("the chunk's ID is %s", got)
	}
	r := Record{Kind: KindCatalogue, Name: make([]byte, 16), Value: []byte("v")}.Signed(keyOf("owner"))
	slot, sum := r.Slot(), r.Sum()
	if got := FileID(hashOf(slot.Key[:], slot.Tag[:], sum[:], formOf(t, r), formOf(t, d))).String(); got != "9b9691ca097c4123055d6cb3aa416e835a81880d9709c2fdf006027103db634e" {
		t.Errorf("the slot, the sum and the forms hash to %s", got)
	}
}

func fuzzForm(f *testing.F, fresh func() signedForm, seeds ...encoding.BinaryMarshaler) {
	for _, seed := range seeds {
		f.Add(formOf(f, seed))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if v := fresh(); v.UnmarshalBinary(b) == nil && !bytes.Equal(formOf(t, v), b) {
			t.Fatalf("%x is written back as %x", b, formOf(t, v))
		}
	})
}

func FuzzDescriptor(f *testing.F) {
	copies, _ := someDescriptor(Degree{Data: 1, Parity: 2})
	shards, _ := someDescriptor(Degree{Data: 4, Parity: 2})
	fuzzForm(f, func() signedForm { return new(Descriptor) }, copies, shards)
}
