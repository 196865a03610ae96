//go:build unix

package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// inForeground reports whether the process can read the terminal. A job in the background would be stopped for trying.
func inForeground(tty *os.File) bool {
	foreground, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
	if err != nil {
		return true // it is not the controlling terminal, so job control does not apply
	}
	own, err := unix.Getpgid(0)
	return err != nil || own == foreground
}
