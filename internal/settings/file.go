package settings

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/textfile"
)

// FileName is the name of the file in a peer's folder.
const FileName = "settings.toml"

const maxFile = 1 << 20

// Load gives the settings of the peer in dir, or the defaults if it has no file.
func Load(dir string) (Settings, error) {
	doc, _, err := read(filepath.Join(dir, FileName))
	return Default().With(doc.values), err
}

// WrittenSize is a size as the user wrote it.
type WrittenSize struct {
	Key  Key
	Text string
	Size client.Size
}

// ReadSize gives the size that text stands for, if it is a valid value of a key that takes a size.
func (k Key) ReadSize(text string) (WrittenSize, bool) {
	var o Overrides
	if k.Value != "SIZE" || k.Set(&o, text) != nil {
		return WrittenSize{}, false
	}
	exact, _ := k.text(&o)
	size, err := client.ParseSize(exact)
	return WrittenSize{k, text, size}, err == nil
}

// Sizes lists the sizes that the file in dir sets.
func Sizes(dir string) ([]WrittenSize, error) {
	doc, _, err := read(filepath.Join(dir, FileName))
	return doc.sizes, err
}

// Update writes o into the file, which it creates if there is none, and gives the settings that
// result. The rest of the file, comments too, is kept. The caller holds the folder's lock, and
// makes one call at a time.
func Update(dir string, o Overrides) (Settings, error) {
	path := filepath.Join(dir, FileName)
	doc, exists, err := read(path)
	if err != nil {
		return Settings{}, err
	}
	before := doc.text
	if doc, err = doc.with(o); err != nil {
		return Settings{}, &client.Error{Code: client.Usage, Message: "cannot change " + path + ": " + err.Error()}
	}
	if !exists || doc.text != before {
		if err := home.WriteFile(path, []byte(doc.text)); err != nil {
			return Settings{}, err
		}
	}
	return Default().With(doc.values), nil
}

func read(path string) (doc document, exists bool, err error) {
	text, err := textfile.Read(path, maxFile)
	if errors.Is(err, fs.ErrNotExist) {
		return document{text: template()}, false, nil
	}
	if err != nil {
		return document{}, true, err
	}
	if doc, err = parse(text); err != nil {
		return document{}, true, fmt.Errorf("%s, %w", path, err)
	}
	return doc, true, nil
}

func template() string {
	var text strings.Builder
	text.WriteString("# The settings of a ringvault peer, read when it starts. Flags of START are\n" +
		"# remembered here. A size with no unit counts KB.\n")
	for _, key := range Keys {
		fmt.Fprintf(&text, "\n# %s%s.\n%s", strings.ToUpper(key.About[:1]), key.About[1:], key.example())
	}
	return text.String()
}

// example is the line that shows a setting which has not been changed.
func (k Key) example() string { return "# " + k.Name + " = " + k.literal(k.defaultValue) + "\n" }

func (k Key) literal(text string) string {
	if k.Value == "" {
		return text
	}
	return strconv.Quote(text)
}

// document is the text of a settings file, with the values that it sets and the byte range of each.
// The ranges let a value be replaced without disturbing the user's comments and layout.
type document struct {
	text   string
	values Overrides
	ranges map[string]unstable.Range
	sizes  []WrittenSize
}

func parse(text string) (document, error) {
	// The decoder checks all of TOML's rules. The parser below knows only its
	// syntax, but tells where each value stands.
	var checked map[string]any
	if err := toml.Unmarshal([]byte(text), &checked); err != nil {
		if at, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := at.Position()
			return document{}, fmt.Errorf("line %d: %w", line, err)
		}
		return document{}, err
	}
	doc := document{text: text, ranges: map[string]unstable.Range{}}
	var parser unstable.Parser
	parser.Reset([]byte(text))
	for parser.NextExpression() {
		var names []string
		line := 0
		for parts := parser.Expression().Key(); parts.Next(); {
			names = append(names, string(parts.Node().Data))
			line = parser.Shape(parts.Node().Raw).Start.Line
		}
		if err := doc.addExpression(strings.Join(names, "."), parser.Expression()); err != nil {
			return document{}, fmt.Errorf("line %d: %w", line, err)
		}
	}
	return doc, parser.Error()
}

func (d *document) addExpression(name string, expression *unstable.Node) error {
	index := slices.IndexFunc(Keys, func(key Key) bool { return key.Name == name })
	if index < 0 || expression.Kind != unstable.KeyValue {
		var names []string
		for _, key := range Keys {
			names = append(names, key.Name)
		}
		return &client.Error{Message: fmt.Sprintf("unknown key %q", name), Hint: "the keys are " + strings.Join(names, ", ")}
	}
	value := expression.Value()
	if !slices.Contains([]unstable.Kind{unstable.String, unstable.Integer, unstable.Bool}, value.Kind) {
		return fmt.Errorf("%s takes one value, such as %s", name, Keys[index].literal(Keys[index].defaultValue))
	}
	if err := Keys[index].Set(&d.values, string(value.Data)); err != nil {
		// The file is at fault, not the command line: this is no usage error.
		return &client.Error{Message: name + ": " + err.Error(), Hint: client.AsError(err).Hint}
	}
	d.ranges[name] = value.Raw
	if size, ok := Keys[index].ReadSize(string(value.Data)); ok {
		d.sizes = append(d.sizes, size)
	}
	return nil
}

// with sets each override in the text: in place of its old value, else in place of its commented
// example, else at the end.
func (d document) with(o Overrides) (document, error) {
	for _, key := range Keys {
		value, ok := key.text(&o)
		if !ok {
			continue
		}
		literal := key.literal(value)
		line := key.Name + " = " + literal + "\n"
		text := d.text
		if at, ok := d.ranges[key.Name]; ok {
			text = text[:at.Offset] + literal + text[at.Offset+at.Length:]
		} else if before, after, ok := strings.Cut(text, "\n"+key.example()); ok {
			text = before + "\n" + line + after
		} else {
			text = strings.TrimSuffix(text, "\n") + "\n" + line
		}
		var err error
		if d, err = parse(text); err != nil {
			return document{}, err
		}
	}
	return d, nil
}
