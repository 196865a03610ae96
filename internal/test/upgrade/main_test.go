//go:build upgrade

package upgrade

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/internal/test/procring"
)

// firstRelease is the commit of the first release. .ci/run names it too.
const firstRelease = "f02950922323596dde199d533bd54b865bbbaaed"

// The binaries of the first release and of this one.
var oldBinary, newBinary string

func TestMain(m *testing.M) {
	// These tests often wait for real processes, so more of them than cores can run at once.
	if err := flag.Set("test.parallel", "5"); err != nil {
		panic(err)
	}
	if err := run(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(m *testing.M) error {
	dir, err := os.MkdirTemp("", "ringvault-releases")
	if err != nil {
		return err
	}
	if oldBinary, err = buildFirstRelease(filepath.Join(dir, "first")); err == nil {
		newBinary, err = procring.Build(dir)
	}
	if err == nil {
		m.Run() // the test binary exits with its result
	}
	return errors.Join(err, os.RemoveAll(dir))
}

// buildFirstRelease unpacks the first release into a new folder, builds it, and gives the path of its binary.
func buildFirstRelease(dir string) (string, error) {
	// Anywhere below the top of the repository, git would archive only that folder.
	archive, err := output("../../..", "git", "archive", "--format=zip", "-0", firstRelease)
	if err != nil {
		return "", fmt.Errorf("cannot read the first release from git: %w\nhint: these tests need a clone with the commit %.7s; in a shallow one, run: git fetch --unshallow", err, firstRelease)
	}
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err == nil {
		err = os.CopyFS(dir, files)
	}
	if err == nil {
		// Without -trimpath, the build cache would be of no use in a folder whose name changes.
		_, err = output(dir, "go", "build", "-trimpath", "-buildvcs=false", "-o", "bin/", "./testapp")
	}
	if err != nil {
		return "", fmt.Errorf("cannot build the first release: %w", err)
	}
	return exec.LookPath(filepath.Join(dir, "bin", "testapp"))
}

// output runs a program in a folder. Its error has what the program complained of.
func output(dir, program string, args ...string) ([]byte, error) {
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", program, err, strings.TrimSpace(stderr.String()))
	}
	return out, nil
}
