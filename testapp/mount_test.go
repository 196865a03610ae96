//go:build linux && tmpfs

package main

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
)

// These scripts mount file systems, so they run in a user namespace of their own, which not every system allows.
func TestScriptsWithDisks(t *testing.T) {
	const inside = "RINGVAULT_TEST_NAMESPACE"
	if os.Getenv(inside) != "" {
		runScripts(t, "testdata/disks")
		return
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	child := exec.Command(self, "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), inside+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, Unshareflags: syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	if out, err := child.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
