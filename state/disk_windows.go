package state

import (
	"errors"
	"os"

	"golang.org/x/sys/windows"
)

// chunkMapping is 0, for bbolt's default, because on Windows bbolt grows a file to the size of its
// mapping.
const chunkMapping = 0

// renamesOpenFiles says whether a file can be renamed while it is open.
const renamesOpenFiles = false

func diskFree(dir string) (int64, error) {
	name, err := windows.UTF16PtrFromString(dir)
	var free uint64
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	}
	if err != nil {
		return 0, &os.PathError{Op: "GetDiskFreeSpaceEx", Path: dir, Err: err}
	}
	return int64(free), nil
}

func diskFull(err error) bool {
	return errors.Is(err, windows.ERROR_DISK_FULL) || errors.Is(err, windows.ERROR_HANDLE_DISK_FULL)
}

// unreadable reports whether err says that the medium or the file system has lost the data.
func unreadable(err error) bool {
	return errors.Is(err, windows.ERROR_CRC) || errors.Is(err, windows.ERROR_FILE_CORRUPT)
}

// syncDir does nothing: Windows cannot sync a directory, and NTFS journals names itself.
func syncDir(string) error { return nil }
