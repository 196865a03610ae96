package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// absolute names the item that the system would open for arg. filepath.Abs goes by the text, so it
// takes "." for the link through which the working directory was entered, and "link/.." for nothing.
// Other links stay as typed, and so does a path that does not exist here.
func absolute(arg string) (string, error) {
	if runtime.GOOS == "windows" {
		return filepath.Abs(arg) // it goes by the text too
	}
	if !filepath.IsAbs(arg) {
		dir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		arg = followed(dir) + "/" + arg
	}
	path := filepath.Clean(arg)
	if up := strings.LastIndex(arg+"/", "/../"); up >= 0 {
		path = filepath.Join(followed(arg[:up+3]), arg[up+3:])
	}
	if strings.HasSuffix(arg, "/") || strings.HasSuffix(arg, "/.") {
		if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSymlink != 0 {
			return followed(path), nil
		}
	}
	return path, nil
}

func followed(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}
