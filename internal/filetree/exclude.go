package filetree

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
)

// rule is one line of a gitignore file.
type rule struct {
	// parts are patterns for path.Match, or "**" for any number of names.
	parts            []string
	include, dirOnly bool
}

type excludes []rule

// CheckExcludes says whether all lines are valid gitignore patterns.
func CheckExcludes(lines []string) error {
	_, err := parseExcludes(lines, "")
	return err
}

// parseExcludes reads lines as if they lay in the directory root. A pattern that
// starts with root's own path also counts as anchored there, which is what
// someone who types an absolute path means.
func parseExcludes(lines []string, root string) (excludes, error) {
	var rules excludes
	for _, line := range lines {
		text := trimLine(line)
		if text == "" || text[0] == '#' {
			continue
		}
		text, include := strings.CutPrefix(text, "!")
		texts := []string{text}
		if rest, ok := strings.CutPrefix(text, root+"/"); ok && root != "" && strings.Trim(rest, "/") != "" {
			texts = append(texts, "/"+rest)
		}
		for _, text := range texts {
			r, err := parseRule(text)
			if err != nil {
				return nil, fmt.Errorf("the exclude pattern %q is not valid: %w", line, err)
			}
			r.include = include
			rules = append(rules, r)
		}
	}
	return rules, nil
}

// trimLine removes a byte order mark and surrounding white space, but keeps an escaped last space.
func trimLine(line string) string {
	line = strings.TrimLeft(strings.TrimPrefix(line, "\uFEFF"), " \t")
	text := strings.TrimRight(line, " \t\r\n")
	if backslashes := len(text) - len(strings.TrimRight(text, `\`)); backslashes%2 == 1 && strings.HasPrefix(line[len(text):], " ") {
		return text + " "
	}
	return text
}

func parseRule(text string) (rule, error) {
	r := rule{dirOnly: strings.HasSuffix(text, "/")}
	if text = strings.TrimRight(text, "/"); !strings.Contains(text, "/") {
		r.parts = []string{"**"}
	}
	named := false
	for part := range strings.SplitSeq(text, "/") {
		if part == "" || part == "." {
			continue
		}
		part, err := translate(part)
		if err != nil {
			return rule{}, err
		}
		r.parts, named = append(r.parts, part), true
	}
	if !named {
		return rule{}, errors.New("it names nothing")
	}
	if r.parts[len(r.parts)-1] == "**" {
		// "dir/**" is what lies in dir, and not dir itself.
		r.parts = append(r.parts, "*")
	}
	return r, nil
}

var characterClasses = map[string]string{
	"alnum": "0-9A-Za-z", "alpha": "A-Za-z", "blank": " \t", "cntrl": "\x01-\x1f\x7f", "digit": "0-9",
	"graph": "!-~", "lower": "a-z", "print": " -~", "punct": "!-/:-@\\[-`{-~", "space": " \t-\r",
	"upper": "A-Z", "xdigit": "0-9A-Fa-f",
}

// translate rewrites git's bracket expressions as path.Match wants them.
func translate(part string) (string, error) {
	var out strings.Builder
	first := -1 // where the members of the open bracket begin
	for i := 0; i < len(part); i++ {
		c, rest := part[i], part[i+1:]
		switch {
		case c == '\\' && rest != "":
			out.WriteString(part[i : i+2])
			i++
		case first < 0 && c == '[':
			out.WriteByte(c)
			if strings.HasPrefix(rest, "!") || strings.HasPrefix(rest, "^") {
				out.WriteByte('^')
				i++
			}
			first = i + 1
		case first >= 0 && c == '[' && strings.HasPrefix(rest, ":") && strings.Contains(rest[1:], ":]"):
			name, _, _ := strings.Cut(rest[1:], ":]")
			members, ok := characterClasses[name]
			if !ok {
				return "", fmt.Errorf("there is no character class %q", name)
			}
			out.WriteString(members)
			i += len(name) + len("::]")
		case first >= 0 && (c == ']' && i == first || c == '-' && (i == first || strings.HasPrefix(rest, "]"))):
			out.Write([]byte{'\\', c})
		default:
			if c == ']' {
				first = -1
			}
			out.WriteByte(c)
		}
	}
	_, err := path.Match(out.String(), "")
	return out.String(), err
}

// match says whether the item with these names, from the root down, is excluded.
func (x excludes) match(names []string, isDir bool) bool {
	for _, r := range slices.Backward(x) {
		if (isDir || !r.dirOnly) && r.match(names) {
			return !r.include
		}
	}
	return false
}

// match reports whether the rule matches a path. It backtracks only to the latest "**", so it never
// takes exponential time.
func (r rule) match(names []string) bool {
	if !matchName(r.parts[len(r.parts)-1], names[len(names)-1]) {
		return false
	}
	part, starPart, starName := 0, -1, 0
	for name := 0; name < len(names); {
		switch {
		case part < len(r.parts) && r.parts[part] == "**":
			starPart, starName = part, name
			part++
		case part < len(r.parts) && matchName(r.parts[part], names[name]):
			part, name = part+1, name+1
		case starPart >= 0:
			starName++
			part, name = starPart+1, starName
		default:
			return false
		}
	}
	return part == len(r.parts)
}

func matchName(pattern, name string) bool {
	ok, err := path.Match(pattern, name)
	return ok && err == nil // translate has refused the patterns that fail
}
