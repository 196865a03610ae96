package chunker

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

var testKeys = NewKeys([32]byte{1})

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	must(rand.NewChaCha8([32]byte{seed}).Read(b))
	return b
}

func cut(t *testing.T, k *Keys, data []byte) (ids []PieceID, lengths []int) {
	t.Helper()
	c := must(k.NewCutter())
	c.Reset(iotest.HalfReader(bytes.NewReader(data)))
	var joined []byte
	for {
		p, err := c.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			t.Fatal(err)
		}
		joined = append(joined, p...)
		ids, lengths = append(ids, k.Name(p)), append(lengths, len(p))
	}
	if !bytes.Equal(joined, data) {
		t.Fatal("the pieces do not add up to the content")
	}
	return ids, lengths
}

func TestInsertionChangesFewPieces(t *testing.T) {
	data := noise(1, 24<<20)
	before, _ := cut(t, testKeys, data)
	after, _ := cut(t, testKeys, slices.Insert(data, 12<<20, 'x'))
	fresh := slices.DeleteFunc(after, func(id PieceID) bool { return slices.Contains(before, id) })
	if len(fresh) == 0 || len(fresh) > 3 {
		t.Fatalf("%d of %d pieces changed", len(fresh), len(before))
	}
}

func TestCutsDependOnTheKey(t *testing.T) {
	data := noise(2, 4<<20)
	_, ours := cut(t, testKeys, data)
	_, theirs := cut(t, NewKeys([32]byte{2}), data)
	if slices.Equal(ours, theirs) {
		t.Fatalf("two members cut at the same places: %v", ours)
	}
	if ids, _ := cut(t, testKeys, nil); len(ids) != 0 {
		t.Fatalf("empty content gave %d pieces", len(ids))
	}
}

func TestCutterPassesOnReadErrors(t *testing.T) {
	for _, fault := range []error{errors.New("disk on fire"), io.ErrUnexpectedEOF} {
		c := must(testKeys.NewCutter())
		c.Reset(io.MultiReader(bytes.NewReader(noise(3, 3<<20)), iotest.ErrReader(fault)))
		var err error
		for err == nil {
			_, err = c.Next()
		}
		if !errors.Is(err, fault) {
			t.Fatalf("got %v, want %v", err, fault)
		}
	}
}

func TestSealedPiecesOpenAndResistChange(t *testing.T) {
	s := testKeys.NewSealer()
	rapid.Check(t, func(t *rapid.T) {
		data := bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 0, 200).Draw(t, "unit"), rapid.IntRange(1, 50).Draw(t, "times"))
		id := testKeys.Name(data)
		sealed := bytes.Clone(must(s.Seal(id, data)))
		if back, err := s.Open(id, sealed); err != nil || !bytes.Equal(back, data) {
			t.Fatalf("round trip: %v", err)
		}
		if bytes.Equal(sealed, must(s.Seal(id, data))) {
			t.Fatal("sealing is not randomised")
		}
		sealed[rapid.IntRange(0, len(sealed)-1).Draw(t, "at")] ^= 1
		if _, err := s.Open(id, sealed); !errors.Is(err, errAuthentication) {
			t.Fatalf("a changed piece gave %v", err)
		}
	})
}

func TestSealRefusesContentThatChangedAfterNaming(t *testing.T) {
	if _, err := testKeys.NewSealer().Seal(testKeys.Name([]byte("one")), []byte("onf")); err == nil {
		t.Fatal("a piece with the wrong name was sealed")
	}
}

func TestLargestPiecesCompressOnlyWhereTheyCan(t *testing.T) {
	s := testKeys.NewSealer()
	mixed := append(noise(4, MaxPiece-100_000), make([]byte, 100_000)...)
	if n := len(must(s.Seal(testKeys.Name(mixed), mixed))); n > MaxPiece-90_000 {
		t.Errorf("a piece with a run of zeros sealed to %d bytes", n)
	}
	random := noise(5, MaxPiece)
	if n := len(must(s.Seal(testKeys.Name(random), random))); n != MaxPiece+1+gcmOverhead || mayShrink(random) {
		t.Errorf("noise sealed to %d bytes, mayShrink = %v", n, mayShrink(random))
	}
}

func TestPackTableLeadsBackToEveryPiece(t *testing.T) {
	for _, size := range []int{1, 5000, MaxPiece} {
		s, pack := testKeys.NewSealer(), NewPack(nil)
		for i := 0; ; i++ {
			data := noise(byte(i), size)
			if id := testKeys.Name(data); !pack.Add(id, must(s.Seal(id, data))) {
				break
			}
		}
		c := pack.Finish(testKeys)
		if len(c.Body) > ChunkSize || len(c.Body)%4096 != 0 || len(c.Pieces) == 0 {
			t.Fatalf("%d pieces made a chunk of %d bytes", len(c.Pieces), len(c.Body))
		}
		pieces, err := testKeys.OpenTable(c.Body[len(c.Body)-int(c.TableLength):])
		if err != nil || !slices.Equal(pieces, c.Pieces) {
			t.Fatalf("the table differs: %v", err)
		}
		for _, p := range pieces {
			if _, err := s.Open(p.ID, c.Body[p.Offset:][:p.Length]); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestNotesAreBoundToTheirLabel(t *testing.T) {
	sealed := testKeys.SealNote([]byte("1"), []byte("text"))
	if plain, err := testKeys.OpenNote([]byte("1"), sealed); err != nil || string(plain) != "text" {
		t.Fatalf("got %q, %v", plain, err)
	}
	if _, err := testKeys.OpenNote([]byte("2"), sealed); !errors.Is(err, errAuthentication) {
		t.Fatalf("another label gave %v", err)
	}
}

func TestAnyDataShardsAreEnough(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data, parity := rapid.IntRange(2, 16).Draw(t, "data"), rapid.IntRange(1, 16).Draw(t, "parity")
		chunk := noise(6, rapid.IntRange(1, 9000).Draw(t, "length"))
		want := must(Split(bytes.Clone(chunk), data, parity, nil))
		got := slices.Clone(want)
		for _, i := range rapid.SliceOfNDistinct(rapid.IntRange(0, len(want)-1), parity, parity, rapid.ID).Draw(t, "lost") {
			got[i] = nil
		}
		if err := Rebuild(got, data, true); err != nil || !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("the rebuilt shards differ: %v", err)
		}
		if !bytes.HasPrefix(bytes.Join(got[:data], nil), chunk) {
			t.Fatal("the data shards are not the chunk")
		}
	})
}

// Stored backups depend on each of these values.
func TestVectorsOfFormatVersion1(t *testing.T) {
	shards := must(Split([]byte("ringvault vector"), 4, 2, nil))
	ids, lengths := cut(t, testKeys, noise(7, 2<<20))
	path := testKeys.NamePath("/a")
	for _, v := range []struct{ what, got, want string }{
		{"parity", hex.EncodeToString(bytes.Join(shards[4:], nil)), "2746ce9e499bd9dd"},
		{"first piece", ids[0].String(), "409a777ea075ab67dec24ccddbb47b087da6d302fe78ca966cc8bb2676c165ad"},
		{"path", hex.EncodeToString(path[:]), "c5478164d38d858c4e0e7111730dadaaf2b2093bbc4b0892414cef2e54de3a4c"},
		{"member key", hex.EncodeToString(testKeys.Signing()[32:]), "02d07f3bbcf91cff89b552869ff2a0f549b2708bed0077103fd6883ece42d7d8"},
	} {
		if v.got != v.want {
			t.Errorf("%s is %s, want %s", v.what, v.got, v.want)
		}
	}
	if lengths[0] < MinPiece {
		t.Errorf("the first piece has %d bytes", lengths[0])
	}
}

func BenchmarkSealNoise(b *testing.B) {
	data, s := noise(8, normalPiece), testKeys.NewSealer()
	b.SetBytes(normalPiece)
	for b.Loop() {
		must(s.Seal(testKeys.Name(data), data))
	}
}
