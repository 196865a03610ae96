package client

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/ringvault/ringvault/internal/controlsock"
)

func TestPathInJSONAndOnScreen(t *testing.T) {
	for _, c := range []struct {
		path         Path
		json, screen string
	}{
		{"/a b/é", `"/a b/é"`, "/a b/é"},
		{"\xfe\xff", `"\udcfe\udcff"`, `\xfe\xff`},
		{"a\n\x1b[2J\u009b", `"a\u000a\u001b[2J\u009b"`, `a\n\x1b[2J\u009b`},
		{`\udc80"` + "\x80", `"\\udc80\"\udc80"`, `\udc80"\x80`},
		{"\ufffd\u202e", "\"\ufffd\u202e\"", "\ufffd\\u202e"},
	} {
		if got, err := json.Marshal(c.path); err != nil || string(got) != c.json || c.path.String() != c.screen {
			t.Errorf("%q: JSON %s, %v, on screen %s", string(c.path), got, err, c.path)
		}
	}
	var path Path
	if err := json.Unmarshal([]byte(`"\ud83d\udc80\uDC80"`), &path); err != nil || path != "💀\x80" {
		t.Errorf("a surrogate pair and a lone surrogate became %q, %v", string(path), err)
	}
}

func FuzzPath(f *testing.F) {
	for _, seed := range []string{"", "\xed\xb2\x80", `\\udc80` + "\xff", "<\u2028\xfe💀", `"\ud800\ud800\udc80\udc80"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		var back Path
		text, err := json.Marshal(Path(raw))
		if err != nil || !utf8.Valid(text) || json.Unmarshal(text, &back) != nil || back != Path(raw) {
			t.Fatalf("%q became %s and then %q: %v", raw, text, string(back), err)
		}
		if shown := back.String(); !utf8.ValidString(shown) || strings.ContainsFunc(shown, unicode.IsControl) {
			t.Fatalf("%q is shown as %q", raw, shown)
		}
		var plain string
		if (json.Unmarshal([]byte(raw), &plain) == nil) != (json.Unmarshal([]byte(raw), &back) == nil) {
			t.Fatalf("%q is JSON for only one of string and Path", raw)
		}
	})
}

func TestParseDegree(t *testing.T) {
	for text, want := range map[string]Degree{"1": {1, 0}, "3": {1, 2}, "16": {1, 15}, "4+2": {4, 2}, "1+2": {1, 2}, "30+2": {30, 2}} {
		if got, err := ParseDegree(text); err != nil || got != want {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "0", "17", "-1", "abc", "3.0", "+3", "4+", "4+0", "0+2", "31+2", "1+16", "4+2+1", "65535+65535"} {
		if _, err := ParseDegree(text); err == nil || AsError(err).Code != Usage {
			t.Errorf("%q: %v", text, err)
		}
	}
	if _, err := ParseDegree("99999999+2"); err == nil || !strings.Contains(err.Error(), "32 shards at most") {
		t.Errorf("too many shards give %v", err)
	}
}

func FuzzParseDegree(f *testing.F) {
	f.Add("4+2")
	f.Fuzz(func(t *testing.T, text string) {
		var degree, again Degree
		if degree.UnmarshalText([]byte(text)) != nil {
			return
		}
		if err := again.UnmarshalText([]byte(degree.String())); err != nil || again != degree || degree.Total() > maxShards {
			t.Fatalf("%q: %v, then %v, %v", text, degree, again, err)
		}
	})
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "64": 64_000, "500MB": 500e6, "2GiB": 2 << 30, "1.5 gb": 15e8, "7b": 7, "3G": 3e9, "010": 10_000, "Unlimited": Unlimited,
	} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("%q: %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1", "MB", "1,5GB", "1e3", "NaN", "5 parsecs", "9999999PB"} {
		if _, err := ParseSize(text); err == nil || AsError(err).Code != Usage {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func FuzzParseSize(f *testing.F) {
	f.Add("1.5GiB")
	f.Add("9223372036854775807B")
	f.Fuzz(func(t *testing.T, text string) {
		size, err := ParseSize(text)
		if err != nil {
			return
		}
		if again, err := ParseSize(size.String()); err != nil || again != size || size < Unlimited {
			t.Fatalf("%q: %d, then %d, %v", text, size, again, err)
		}
	})
}

func FuzzID(f *testing.F) {
	f.Add(strings.Repeat("aB", 32))
	f.Add("abcd")
	f.Fuzz(func(t *testing.T, text string) {
		var id ID
		if id.UnmarshalText([]byte(text)) == nil && !strings.EqualFold(id.String(), text) {
			t.Fatalf("%q was read as %v", text, id)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add([]byte("p\x00\x00\x00\x00d\x00\x00\x00\x02hir\x00\x00\x00\x01\xa0"))
	f.Add([]byte("d\x00\x00\x00\x02hi"))
	f.Fuzz(func(t *testing.T, answer []byte) {
		var out bytes.Buffer
		s := streams{out: &out, progress: func(Progress) {}, item: decodeEach(func(Entry) error { return nil })}
		result, err := s.read(t.Context(), bytes.NewReader(answer))
		if out.Len()+len(result) > len(answer) || err == nil && !bytes.Contains(answer, []byte{controlsock.FrameResult}) {
			t.Fatalf("%q gave the data %q and the result %q", answer, out.Bytes(), result)
		}
	})
}
