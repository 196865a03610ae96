package testring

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

// Binary builds testapp once, and gives its path.
func Binary(t testing.TB) string {
	t.Helper()
	built.once.Do(func() {
		if built.dir, built.err = os.MkdirTemp("", "ringvault-binary"); built.err != nil {
			return
		}
		cmd := exec.Command("go", "build", fmt.Sprint("-race=", Race()), "-o", built.dir, "github.com/ringvault/ringvault/testapp")
		if out, err := cmd.CombinedOutput(); err != nil {
			built.err = fmt.Errorf("%w: %s", err, out)
		}
	})
	if built.err != nil {
		t.Fatal("cannot build testapp:", built.err)
	}
	if runtime.GOOS == "windows" {
		return filepath.Join(built.dir, "testapp.exe")
	}
	return filepath.Join(built.dir, "testapp")
}
