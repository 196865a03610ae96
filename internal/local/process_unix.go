//go:build unix

package local

import (
	"bytes"
	"fmt"
	"os"
	"syscall"
)

// detached takes a process out of reach of the terminal's signals.
func detached() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }

func alive(pid int) bool {
	// A zombie still accepts signals, and in a container may never be reaped. It counts as gone
	// once its other threads have ended, because only then are its files closed.
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err == nil && bytes.Contains(status, []byte("\nState:\tZ")) && bytes.Contains(status, []byte("\nThreads:\t1\n")) {
		return false
	}
	return syscall.Kill(pid, 0) == nil
}
