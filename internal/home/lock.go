package home

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/ringvault/ringvault/client"
)

const lockName = "peer.lock"

// Lock makes a peer's folder if need be, closes it to other users, and claims
// it. The claim ends with the process, however that ends.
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
