package procring

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
)

var built struct {
	once sync.Once
	dir  string
	path string
	err  error
}

// Main runs a package's tests, and removes the binary that they built. Call it from TestMain.
func Main(m *testing.M) {
	code := m.Run()
	if err := os.RemoveAll(built.dir); err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

// Race reports whether the tests run under the race detector. The peers then do too.
func Race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// SkipUnderRace skips a long test that has one goroutine, which the race detector would only slow down.
func SkipUnderRace(t testing.TB) {
	t.Helper()
	if Race() {
		t.Skip("the test has one goroutine")
	}
}

// Binary builds testapp once, and gives its path.
func Binary(t testing.TB) string {
	t.Helper()
	built.once.Do(func() {
		if built.dir, built.err = os.MkdirTemp("", "ringvault-binary"); built.err == nil {
			built.path, built.err = Build(built.dir)
		}
	})
	if built.err != nil {
		t.Fatal(built.err)
	}
	return built.path
}

// Build builds testapp into dir with further flags of go build, and gives its path.
func Build(dir string, flags ...string) (string, error) {
	path := filepath.Join(dir, "testapp")
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	args := append([]string{"build", fmt.Sprint("-race=", Race()), "-o", path}, flags...)
	if out, err := exec.Command("go", append(args, "github.com/ringvault/ringvault/testapp")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build testapp: %w: %s", err, out)
	}
	return path, nil
}
