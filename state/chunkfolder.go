package state

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	bolt "go.etcd.io/bbolt"
)

// fileLimit is the size at which a chunk file takes no further commit.
var fileLimit int64 = 64 << 20

// fileNumber names a chunk file. Numbers only rise, so a location never comes to mean another
// frame.
type fileNumber uint32

// chunkFolder is the path of the folder of chunk files.
type chunkFolder string

// A chunk file's format version is in its name, where damage to the content cannot change it.
var chunkFileName = regexp.MustCompile(`^v([0-9]{1,9})-([0-9]{8,9})\.db$`)

func (d chunkFolder) path(n fileNumber) string {
	return filepath.Join(string(d), fmt.Sprintf("v%d-%08d.db", format, n))
}

// list gives the chunk files, newest first, and leaves other names alone.
func (d chunkFolder) list() ([]fileNumber, error) {
	names, err := os.ReadDir(string(d))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var files []fileNumber
	for _, name := range names {
		m := chunkFileName.FindStringSubmatch(name.Name())
		if m == nil || name.IsDir() {
			continue
		}
		version, err1 := strconv.ParseUint(m[1], 10, 32)
		n, err2 := strconv.ParseUint(m[2], 10, 32)
		if err := errors.Join(err1, err2); err != nil {
			return nil, err
		}
		if version > format {
			return nil, newerFormat(filepath.Join(string(d), name.Name()), version)
		}
		if filepath.Base(d.path(fileNumber(n))) == name.Name() {
			files = append(files, fileNumber(n))
		}
	}
	slices.Sort(files)
	slices.Reverse(files)
	return files, nil
}

// read opens a file, calls read and closes it. Opening costs microseconds, and in return no
// descriptor or mapping is kept, however many files there are.
func (d chunkFolder) read(n fileNumber, read func(*os.File) error) error {
	return asDamage(withFile(d.path(n), os.O_RDONLY, read))
}

// pendingFrame is a body on its way into a chunk file.
type pendingFrame struct {
	label label
	body  []byte
}

// appender writes the newest chunk file, the only one that bbolt has open. No
// file is appended to after a restart or a failure, so bbolt never has to
// trust pages that it did not write in this run.
type appender struct {
	number fileNumber
	file   boltFile
	frames uint32
}

func newAppender(folder chunkFolder, n fileNumber) (*appender, error) {
	if err := makeDir(string(folder)); err != nil {
		return nil, err
	}
	file, err := openBolt(folder.path(n), os.O_CREATE|os.O_EXCL, chunkMapping)
	if errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	if err == nil {
		if err = syncDir(string(folder)); err == nil {
			return &appender{number: n, file: file}, nil
		}
		err = errors.Join(err, file.db.Close())
	}
	return nil, errors.Join(err, removeFile(folder.path(n)))
}

// append writes a batch in one synced commit, and gives the frames' entries.
func (a *appender) append(batch []pendingFrame) ([]entry, error) {
	entries := make([]entry, len(batch))
	first := a.frames + 1
	a.frames += uint32(len(batch))
	err := a.file.update(func(tx *bolt.Tx) (bool, error) {
		for i, p := range batch {
			p.label.ordinal = first + uint32(i)
			about, err := p.label.encode()
			if err != nil {
				return false, err
			}
			b, err := tx.CreateBucket(key32(p.label.ordinal))
			if err != nil {
				return false, err
			}
			if err := errors.Join(b.Put([]byte(aboutKey), about), b.Put([]byte(bodyKey), p.body)); err != nil {
				return false, err
			}
			entries[i] = entry{Copy: p.label.copy(), at: location{file: a.number, label: uint16(len(about))}}
		}
		return true, nil
	})
	if err != nil {
		return nil, err
	}
	return entries, a.file.view(func(tx *bolt.Tx) error {
		for i := range entries {
			if entries[i].at.page = uint32(tx.Bucket(key32(first + uint32(i))).Root()); entries[i].at.page == 0 {
				return errors.New("bbolt gave a body no page of its own")
			}
		}
		return nil
	})
}
