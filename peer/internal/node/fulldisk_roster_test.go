//go:build linux && tmpfs

package node_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/ringvault/ringvault/peer/internal/test/memring"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// withFullHolder runs the test again in a user namespace, with three admins and the holder nas, whose folder is a small
// tmpfs. It calls prepare with that folder, and then fills the disk until state.db takes no further entry.
func withFullHolder(t *testing.T, prepare func(dir string) error, test func(r *memring.Ring, filler string)) {
	const variable = "RINGVAULT_NODE_NAMESPACE"
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	if os.Getenv(variable) == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"=1")
		child.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags: syscall.CLONE_NEWUSER, Unshareflags: syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	memring.Run(t, 3, func(_ *testing.T, r *memring.Ring) {
		dir := r.Dir("nas")
		must(os.MkdirAll(dir, 0o700))
		must(syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=16m"))
		defer func() { must(syscall.Unmount(dir, syscall.MNT_DETACH)) }()
		startPlain(r, "nas")
		r.Backup("peer1", r.Write("file", []byte("content")), "3").Done()
		must(prepare(dir))
		filler := filepath.Join(dir, "filler")
		if err := os.WriteFile(filler, make([]byte, 16<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatal("cannot fill the disk:", err)
		}
		var err error
		for i := 0; err == nil; i++ {
			err = r.Parts("nas").DB.Shelf("filler").Put(fmt.Append(nil, i), make([]byte, 1000))
		}
		if !errors.Is(err, state.ErrNoRoom) {
			t.Fatal(err)
		}
		defer func() { r.Kill(r.Running()...) }()
		test(r, filler)
	})
}

func TestHolderWithAFullDiskStillVotes(t *testing.T) {
	withFullHolder(t, func(string) error { return nil }, func(r *memring.Ring, _ string) {
		r.Revoke("peer1", "peer2").Done()
		r.Revoke("peer1", "peer3").Done()
	})
}

func TestHolderWithNoDiskLeftObeysNowAndStoresLater(t *testing.T) {
	spendBallast := func(dir string) error { return os.Truncate(filepath.Join(dir, "ballast"), 0) }
	withFullHolder(t, spendBallast, func(r *memring.Ring, filler string) {
		stored := func() (n int) {
			if err := r.Parts("nas").DB.Records().Stamps(protocol.Span{Roster: true}, func(protocol.Stamp, uint8) bool { n++; return true }); err != nil {
				t.Fatal(err)
			}
			return n
		}
		before := stored()
		// A few records may still fit in free pages.
		const rounds = 10
		for range rounds {
			promote(r, "peer1", "nas").Done()
			demote(r, "peer1", "nas").Done()
		}
		promote(r, "peer1", "nas").Done()
		r.ForceRevoke("peer1", "peer2").Done()
		all := before + 2*rounds + 2
		if admins := adminsSeenBy(r, "nas"); fmt.Sprint(admins) != "[nas peer1 peer3]" || stored() == all {
			t.Fatalf("nas lists the admins %v, and has stored %d of %d records", admins, stored(), all)
		}

		r.Kill("peer1", "peer2", "peer3")
		if err := os.Remove(filler); err != nil {
			t.Fatal(err)
		}
		r.Await("nas has stored the records", func() error {
			if n := stored(); n != all {
				return fmt.Errorf("it has %d of %d", n, all)
			}
			return nil
		})
		r.Kill("nas")
		r.Start("nas")
		awaitMemberStatus(r, "nas", "peer2", "revoked")
	})
}
