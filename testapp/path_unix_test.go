//go:build unix

package main

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestAPathNamesWhatTheSystemWouldOpen(t *testing.T) {
	root := resolveLinks(t.TempDir())
	link := filepath.Join(root, "link")
	if err := errors.Join(os.MkdirAll(root+"/disk/work/sub", 0o700), os.Symlink("disk/work", link), os.Symlink("disk/away", root+"/dangling")); err != nil {
		t.Fatal(err)
	}
	t.Chdir(link)
	if got, err := absolute("typo/.."); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a way through a missing directory gives %q, %v", got, err)
	}
	for arg, want := range map[string]string{
		".": "/disk/work", "sub": "/disk/work/sub", "..": "/disk", "../gone": "/disk/gone",
		link: "/link", link + "/": "/disk/work", link + "/.": "/disk/work", link + "/sub/": "/link/sub", link + "/../f": "/disk/f",
		root + "/gone/": "/gone", root + "/dangling/": "/disk/away",
	} {
		if got, err := absolute(arg); err != nil || got != root+want {
			t.Errorf("%q is %q, %v; want %q", arg, got, err, root+want)
		}
	}
}
