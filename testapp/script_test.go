package main

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/creack/pty"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/local"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"testapp": main}) }

func TestScripts(t *testing.T) { runScripts(t, "testdata") }

// runScripts runs the command, and its peers, as real processes.
func runScripts(t *testing.T, dir string) {
	testscript.Run(t, testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Setenv(home.Variable, filepath.Join(env.WorkDir, "home"))
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Defer(func() {
				for _, dir := range []string{"home", "home2", "home3"} {
					if _, err := (local.Home{Dir: filepath.Join(env.WorkDir, dir)}).Down(context.Background()); err != nil {
						t.Error(err)
					}
				}
			})
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "capture": capture, "answers": answers, "join": join},
	})
}

// exits CODE ARGS... runs testapp, and checks its exit code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	err := ts.Exec("testapp", args[1:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = exit.ExitCode(), nil
	}
	if ts.Check(err); strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

// join DEST FILE... writes the files one after another to DEST.
func join(ts *testscript.TestScript, _ bool, args []string) {
	var text strings.Builder
	for _, name := range args[1:] {
		text.WriteString(ts.ReadFile(name))
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(text.String()), 0o600))
}

// capture NAME PATTERN sets a variable to the pattern's group in the last output.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// answers TEXT CODE ARGS... runs testapp on a terminal on which the line TEXT is typed, and checks its exit code. All
// that the terminal shows becomes the script's stdout.
func answers(ts *testscript.TestScript, _ bool, args []string) {
	cmd := exec.Command("testapp", args[2:]...)
	cmd.Dir, cmd.Env = ts.MkAbs("."), []string{"PATH=" + ts.Getenv("PATH"), "TERM=dumb", "GORACE=" + ts.Getenv("GORACE"), home.Variable + "=" + ts.Getenv(home.Variable)}
	tty, err := pty.Start(cmd)
	ts.Check(err)
	_, err = tty.WriteString(args[0] + "\n")
	ts.Check(err)
	screen, _ := io.ReadAll(tty) // it ends with an error when the command has closed the terminal
	ts.Check(tty.Close())
	_, err = io.WriteString(ts.Stdout(), strings.ReplaceAll(string(screen), "\r\n", "\n"))
	ts.Check(err)
	if err := cmd.Wait(); strconv.Itoa(cmd.ProcessState.ExitCode()) != args[1] {
		ts.Fatalf("%v, want exit code %s", err, args[1])
	}
}
