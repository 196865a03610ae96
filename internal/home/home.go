// Package home lays out the home: the directory in which a user's peers live, each in a folder of
// its name. It also provides the lock that allows one process per folder, and crash-safe writing of
// the folder's small files.
package home

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/gofrs/flock"

	"github.com/ringvault/ringvault/client"
)

// Variable is the environment variable that names the home.
const Variable = "RINGVAULT_HOME"

// Default gives $RINGVAULT_HOME, or else a folder in the user's data
// directory, as an absolute path.
func Default() (string, error) {
	if dir := os.Getenv(Variable); dir != "" {
		return filepath.Abs(dir)
	}
	data, err := dataDir()
	if err != nil {
		return "", &client.Error{
			Message: "cannot tell where peers live: " + err.Error(),
			Hint:    "set " + Variable + " or pass --home",
		}
	}
	return filepath.Join(data, "ringvault"), nil
}

func dataDir() (string, error) {
	switch runtime.GOOS {
	case "windows":
		return os.UserCacheDir() // %LocalAppData%, which does not roam between machines
	case "darwin":
		return os.UserConfigDir() // ~/Library/Application Support
	}
	if dir := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(dir) {
		return dir, nil
	}
	dir, err := os.UserHomeDir()
	return filepath.Join(dir, ".local", "share"), err
}

var nameSyntax = regexp.MustCompile(`^[\pL\pN][\pL\pN._-]*$`)

// commandWords cannot name a peer, because they take the place of a peer's name on the command
// line.
var commandWords = []string{"up", "down", "demo", "simulate", "help", "man", "completion"}

const maxName = 63

// CheckName refuses what cannot name a peer.
func CheckName(name string) error {
	if len(name) > maxName || !nameSyntax.MatchString(name) {
		return &client.Error{
			Code:    client.Usage,
			Message: fmt.Sprintf("%q cannot be a peer's name", name),
			Hint:    fmt.Sprintf(`a name starts with a letter or digit, may go on with ".", "_" and "-" too, and has at most %d bytes`, maxName),
		}
	}
	if slices.Contains(commandWords, strings.ToLower(name)) {
		return &client.Error{Code: client.Usage, Message: fmt.Sprintf("%q cannot be a peer's name: it is a command", name)}
	}
	return nil
}

// Dir gives the absolute path of a peer's folder, which need not exist.
func Dir(home, name string) (string, error) {
	if err := CheckName(name); err != nil {
		return "", err
	}
	return filepath.Abs(filepath.Join(home, name))
}

// Peers names the peers that have ever been started in home, with peer2
// before peer10. A home that does not exist has none.
func Peers(home string) ([]string, error) {
	entries, err := os.ReadDir(home)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot list the peers: %w", err)
	}
	var names []string
	for _, entry := range entries {
		if CheckName(entry.Name()) != nil {
			continue
		}
		// A folder that has no lock file, or that this user cannot enter, is not one of their
		// peers.
		if _, err := os.Stat(filepath.Join(home, entry.Name(), lockName)); err == nil {
			names = append(names, entry.Name())
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return len(a) - len(b) })
	return names, nil
}

const lockName = "peer.lock"

// Lock creates a peer's folder if need be, closes it to other users, and locks it. The system
// releases the lock when the process ends, even in a crash.
func Lock(dir string) (unlock func() error, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot make the peer's folder: %w", err)
	}
	if err := os.Chmod(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot close the peer's folder to other users: %w", err)
	}
	lock := flock.New(filepath.Join(dir, lockName), flock.SetPermissions(0o600))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("cannot lock %s: %w", dir, err)
	}
	if !locked {
		name := filepath.Base(dir)
		return nil, &client.Error{
			Message: name + " is already running",
			Hint:    "to start it anew, first run: testapp " + name + " STOP",
		}
	}
	return lock.Unlock, nil
}
