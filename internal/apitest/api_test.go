package apitest

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const (
	module   = "github.com/ringvault/ringvault/"
	promised = "testdata/promised.txt"
)

var promise = flag.Bool("promise", false, "add the new exported names to "+promised)

func TestExportedNamesAreThePromisedOnes(t *testing.T) {
	text, err := os.ReadFile(promised)
	if err != nil {
		t.Fatal(err)
	}
	was := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	is := exported(t)
	for _, line := range was {
		if !slices.Contains(is, line) {
			t.Errorf("programs may rely on this, and it is gone or has changed: %s", line)
		}
	}
	for _, line := range is {
		if !slices.Contains(was, line) && !*promise {
			t.Errorf("unexport this, or keep it for good with `go test ./internal/apitest -promise`: %s", line)
		}
	}
	if *promise {
		all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(was, is))))
		if err := os.WriteFile(promised, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

// exported has a line for each name, field and method that another module can reach.
func exported(t *testing.T) (lines []string) {
	for path := range strings.FieldsSeq(list(t, "-f", "{{if ne .Name `main`}}{{.ImportPath}}{{end}}", module+"...")) {
		if !strings.Contains(path, "/internal/") {
			scope := load(t, path)
			for _, name := range scope.Names() {
				lines = append(lines, describe(scope.Lookup(name))...)
			}
		}
	}
	// Programs reach these through peer.Options.
	return append(lines, describe(load(t, module+"internal/settings").Lookup("Overrides"))...)
}

func list(t *testing.T, args ...string) string {
	out, err := exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...).Output()
	if err != nil {
		t.Fatalf("go list %q: %v", args, err)
	}
	return strings.TrimSpace(string(out))
}

func load(t *testing.T, path string) *types.Scope {
	dir, compiled, _ := strings.Cut(list(t, "-export", "-f", "{{.Dir}}\n{{.Export}}", path), "\n")
	// This tells `go test` not to reuse its result once the package has changed.
	if _, err := os.ReadDir(dir); err != nil {
		t.Fatal(err)
	}
	pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(compiled) }).Import(path)
	if err != nil {
		t.Fatal(err)
	}
	return pkg.Scope()
}

func describe(o types.Object) []string {
	if !o.Exported() {
		return nil
	}
	name := o.Pkg().Name() + "." + o.Name()
	named, ok := o.Type().(*types.Named)
	if _, isType := o.(*types.TypeName); !isType || !ok {
		return []string{name + " " + spell(o.Type())}
	}
	lines := []string{name + " type " + spell(named.Underlying())}
	if fields, ok := named.Underlying().(*types.Struct); ok {
		lines[0] = name + " type struct"
		for i := range fields.NumFields() {
			if f := fields.Field(i); f.Exported() {
				// The tags are the names in JSON and the numbers on the wire.
				lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", name, f.Name(), spell(f.Type()), fields.Tag(i))))
			}
		}
	}
	for m := range named.Methods() {
		if m.Exported() {
			lines = append(lines, name+"."+m.Name()+" "+spell(m.Type()))
		}
	}
	return lines
}

// spell leaves out the names of a function's parameters, which may change.
func spell(t types.Type) string {
	if f, ok := t.(*types.Signature); ok {
		nameless := func(list *types.Tuple) *types.Tuple {
			var vars []*types.Var
			for v := range list.Variables() {
				vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
			}
			return types.NewTuple(vars...)
		}
		t = types.NewSignatureType(nil, nil, nil, nameless(f.Params()), nameless(f.Results()), f.Variadic())
	}
	return types.TypeString(t, (*types.Package).Name)
}
