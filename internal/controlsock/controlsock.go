// Package controlsock defines what both ends of a peer's control socket must
// agree on: where the socket is, and the kinds of frame in a response. It imports
// only the standard library, so that package client stays light.
package controlsock

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
)

// A response is a series of frames. Each has a kind, a big-endian 32-bit length
// and a payload, which is CBOR except in a FrameData.
const (
	FrameProgress = 'p' // the latest progress, or no payload if there is none
	FrameData     = 'd' // bytes of a restored file
	FrameItem     = 'i' // one item of a listing
	FrameNotice   = 'n' // a remark for the user
	FrameResult   = 'r' // the result, which ends the response
	FrameError    = 'e' // the failure, which ends the response
)

const (
	// Name is the socket's file name in a peer's folder.
	Name = "control.sock"
	// UnknownRequest begins the message with which a peer of any release refuses a route that it lacks.
	UnknownRequest = "the running peer does not know the request"
	// AllRules ends the second name of a route that takes retention rules. The first release has no such routes.
	AllRules = "-all-rules"
	// maxPath is the longest path that fits a socket's address on every system.
	maxPath = 103
)

// WithPath calls use with a path to the socket in dir that is short
// enough for a socket address. If dir is too long for that, the path goes through
// a temporary alias, so it is valid only until use returns.
func WithPath(dir string, use func(path string) error) error {
	if path := filepath.Join(dir, Name); len(path) <= maxPath {
		return use(path)
	}
	if runtime.GOOS == "linux" {
		folder, err := os.Open(dir)
		if err != nil {
			return err
		}
		return errors.Join(use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), Name)), folder.Close())
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	short, err := os.MkdirTemp("", "rv")
	if err != nil {
		return err
	}
	link := filepath.Join(short, "d")
	if err = os.Symlink(dir, link); err == nil {
		err = use(filepath.Join(link, Name))
	}
	return errors.Join(err, os.RemoveAll(short))
}
