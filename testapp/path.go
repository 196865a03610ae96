package main

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

const maxLinks = 40

// absolute returns the absolute path of the item that the system would open for arg. filepath.Abs
// is purely lexical: it takes "." for the link through which the working directory was entered, and
// drops "link/..". Those links are resolved here, as is one before a trailing slash. Other links
// stay as typed, and so does a path that does not exist.
func absolute(arg string) (string, error) {
	if runtime.GOOS == "windows" {
		return filepath.Abs(arg) // Windows itself resolves paths lexically
	}
	if !filepath.IsAbs(arg) {
		dir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		arg = resolveLinks(dir) + "/" + arg
	}
	path := filepath.Clean(arg)
	if up := strings.LastIndex(arg+"/", "/../"); up >= 0 {
		above, err := filepath.EvalSymlinks(arg[:up+3])
		if err != nil {
			return "", err
		}
		path = filepath.Join(above, arg[up+3:])
	}
	if strings.HasSuffix(arg, "/") || strings.HasSuffix(arg, "/.") {
		return finalLinkTarget(path), nil
	}
	return path, nil
}

// finalLinkTarget follows a chain of links by reading them, so that the result stays the same while
// the disk that they lead to is not mounted.
func finalLinkTarget(path string) string {
	for range maxLinks {
		target, err := os.Readlink(path)
		if err != nil {
			break // it is no link
		}
		if !filepath.IsAbs(target) {
			target = resolveLinks(filepath.Dir(path)) + "/" + target
		}
		path = filepath.Clean(resolveLinks(target))
	}
	return path
}

func resolveLinks(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}
