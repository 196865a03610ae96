//go:build !unix

package main

import "os"

// inForeground is always true on a system without job control.
func inForeground(*os.File) bool { return true }
