package filetree

import (
	"strings"
	"testing"
)

func TestExcludes(t *testing.T) {
	// A path that ends in a slash is a directory.
	for _, c := range []struct{ lines, excluded, kept string }{
		{"*.o", "a.o|x/y/a.o|.o|d.o/", "a.ob|o"},
		{"/top", "top|top/", "x/top"},
		{"./top", "top", "x/top"},
		{"a/b", "a/b", "x/a/b"},
		{"build/", "build/|x/build/", "build"},
		{"**/x/y", "x/y|a/b/x/y|x/x/y", "x/a/y"},
		{"a/**/b", "a/b|a/x/y/b", "b|x/a/b"},
		{"a/**", "a/x|a/x/y", "a/"},
		{"a/*", "a/x", "a/|a/x/y"},
		{"*.log\n!keep.log", "a.log", "keep.log|x/keep.log"},
		{"!keep.log\n*.log", "keep.log", "keep"},
		{"# note\n\n\\#x\n\\!y", "#x|!y", "# note"},
		{"\uFEFF one \r\ntwo\\ \r", "one|two ", "two"},
		{"{a,b}", "{a,b}", "a"},
		{"[!a-c]x\n[]-]y\n[[:digit:]]z", "dx|]y|-y|7z", "bx|ay|az"},
		{"\xfe", "\xfe", "\xff"},
		{"/home/me/cache", "cache|home/me/cache", "x/cache"},
	} {
		rules, err := parseExcludes(strings.Split(c.lines, "\n"), "/home/me")
		if err != nil {
			t.Fatal(err)
		}
		for want, paths := range map[bool]string{true: c.excluded, false: c.kept} {
			for path := range strings.SplitSeq(paths, "|") {
				name, isDir := strings.CutSuffix(path, "/")
				if got := rules.match(strings.Split(name, "/"), isDir); got != want {
					t.Errorf("%q excludes %q: %v, want %v", c.lines, path, got, want)
				}
			}
		}
	}
}

func TestBadExcludesAreNamed(t *testing.T) {
	for _, line := range []string{"[a", "x*[a", `x\`, "/", "!", "[[:nope:]]"} {
		if err := CheckExcludes([]string{"fine", line}); err == nil || !strings.Contains(err.Error(), line) {
			t.Errorf("%q gives %v", line, err)
		}
	}
}

func FuzzExcludes(f *testing.F) {
	f.Add("a/**/[![:digit:]]*", "a/b/c")
	f.Add(`\ `, " ")
	f.Fuzz(func(t *testing.T, line, path string) {
		rules, err := parseExcludes([]string{line}, "/root")
		names := strings.Split(path, "/")
		if err == nil && rules.match(names, false) && !rules.match(names, true) {
			t.Errorf("%q excludes the file %q but not the directory", line, path)
		}
	})
}
