package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/textfile"
)

const maxExcludeFile = 4 << 20

func walkFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringSliceFlag{Name: "exclude", KeepSpace: true, Usage: "leave out what matches `GLOB`, a line as in .gitignore; may be repeated"},
		&cli.StringSliceFlag{Name: "exclude-file", KeepSpace: true, Usage: "read such lines from `FILE`; may be repeated"},
		&cli.BoolFlag{Name: "one-file-system", Usage: "do not go into other file systems"},
		&cli.StringFlag{Name: "note", Usage: "show `TEXT` with the snapshot"},
	}
}

func backupVerb() command {
	return command{
		name: "BACKUP", args: "PATH [DEGREE]", about: "make a snapshot of a file or directory",
		details: `DEGREE is a number of copies (1 to 16, 3 by default), or data and parity shards
such as 4+2 (32 at most), each on another member. Only what the ring does not
have yet is sent, so an interrupted backup resumes. PATH "-" reads standard input.
Exits 3 if the degree was not reached or files were skipped.`,
		examples: []string{
			"--local peer1 BACKUP README.md 3",
			"peer1 BACKUP ~/photos 4+2 --exclude '*.{tmp,bak}'",
			"peer1 BACKUP - --name /dumps/db.sql < db.sql",
		},
		flags: append(walkFlags(), &cli.StringFlag{Name: "name", Usage: "keep standard input under the path `NAME`"}),
		run:   runBackup,
	}
}

func runBackup(c *call) error {
	args, fromStdin := c.args, c.args[0] == "-"
	if fromStdin != c.flags.IsSet("name") {
		return c.usageError(`the PATH "-" and --name NAME go together, to back up standard input`)
	}
	if fromStdin {
		args = append([]string{c.flags.String("name")}, args[1:]...)
	}
	req, err := c.backupRequest(args)
	switch {
	case err != nil:
	case fromStdin:
		err = c.needStdin()
	default:
		err = mustExist(req.Path)
	}
	if err != nil {
		return err
	}
	result, err := callPeerWithProgress(c, "Backing up", func(peer *client.Client, progress func(client.Progress)) (client.BackupResult, error) {
		if fromStdin {
			return peer.BackupFrom(c.ctx, req, c.stdin, progress)
		}
		return peer.Backup(c.ctx, req, progress)
	})
	if err != nil {
		return err
	}
	c.problems("skipped", result.Skipped)
	return c.show(result, result.Outcome, func() {
		if len(result.Missing) > 0 {
			c.line("Backed up %s in part, as snapshot %s", result.Path, result.Snapshot)
		} else {
			degree := result.Degree
			if len(result.StoredAt) == 1 {
				degree = result.StoredAt[0]
			}
			c.line("Backed up %s at degree %s, as snapshot %s", result.Path, degree, result.Snapshot)
		}
		c.line("%s, %s: %s read, %s new to the ring", count(result.Files, "file"), size(result.Bytes), size(result.BytesRead), size(result.BytesNew))
	})
}

func mustExist(path client.Path) error {
	// These paths are symlinks, so a backup of one would succeed without storing the data.
	if path == "/dev/stdin" || strings.HasPrefix(string(path), "/dev/fd/") || strings.HasPrefix(string(path), "/proc/self/") {
		return usageErrorWithHint("pipe the data to BACKUP - --name NAME", "%s belongs to this command, and the peer cannot read it", path)
	}
	_, err := os.Lstat(string(path))
	if errors.Is(err, fs.ErrNotExist) {
		return &client.Error{Code: client.NotFound, Message: fmt.Sprintf("cannot back up %s: no such file or directory", path)}
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("cannot back up %s: %w", path, cause.Err)
	}
	return err
}

// backupRequest reads PATH [DEGREE] and the flags of walkFlags.
func (c *call) backupRequest(args []string) (req client.BackupRequest, err error) {
	req.OneFileSystem, req.Note = c.flags.Bool("one-file-system"), client.Path(c.flags.String("note"))
	if req.Path, err = c.path(args[0]); err != nil {
		return req, err
	}
	if len(args) > 1 {
		if req.Degree, err = client.ParseDegree(args[1]); err != nil {
			return req, err
		}
	}
	// The last pattern that matches decides, so those of --exclude go after those of files.
	for _, file := range c.flags.StringSlice("exclude-file") {
		text, err := textfile.Read(file, maxExcludeFile)
		if err != nil {
			return req, fmt.Errorf("--exclude-file: %w", err)
		}
		for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' }) {
			if !utf8.ValidString(line) {
				c.note(fmt.Sprintf("the pattern %s in %s is not UTF-8, so it matches only names with the same bytes", line, file))
			}
			req.Excludes = append(req.Excludes, client.Path(line))
		}
	}
	for _, pattern := range c.flags.StringSlice("exclude") {
		req.Excludes = append(req.Excludes, client.Path(pattern))
	}
	return req, nil
}
