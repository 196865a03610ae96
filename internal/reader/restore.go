package reader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/filetree"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// Restore brings an item back to the disk, or writes one file to out if that is not nil.
func (rd Reader) Restore(ctx context.Context, req client.RestoreRequest, out io.Writer, progress func(client.Progress)) (client.RestoreResult, error) {
	it, err := rd.find(ctx, req.Selection)
	result := client.RestoreResult{Outcome: it.Outcome, Snapshot: it.snapshot.ID, DryRun: req.DryRun}
	switch {
	case err != nil:
	case out != nil && req.DryRun:
		err = &client.Error{Code: client.Usage, Message: "a dry run needs a destination on the disk"}
	case out != nil:
		result.Files, result.Bytes = 1, it.entry.Size
		err = rd.writeFile(ctx, it, out, progress)
	default:
		err = rd.extract(ctx, it, req, &result, progress)
	}
	if err != nil {
		return client.RestoreResult{}, fmt.Errorf("cannot restore %s: %w", Subject(req.Selection), err)
	}
	return result, nil
}

func (rd Reader) writeFile(ctx context.Context, it item, out io.Writer, progress func(client.Progress)) error {
	if it.entry.Type != snapshot.File {
		return &client.Error{Code: client.Usage, Message: fmt.Sprintf("it is a %s, and only a file can go to standard output", it.entry.Type), Hint: "name a file inside it, or a destination"}
	}
	err := it.tree.WriteFile(ctx, it.inside, out, func(bytes int64) { progress(client.Progress{Bytes: bytes, TotalBytes: it.entry.Size}) })
	return rd.explainLoss(ctx, it.source, err)
}

// destination says where the item goes.
func destination(it item, req client.RestoreRequest) (client.Path, error) {
	dest := cmp.Or(req.Dest, it.path(it.inside))
	if err := CheckPath(dest); err != nil {
		return "", err
	}
	clean := client.Path(filepath.Clean(string(dest)))
	if it.entry.Type != snapshot.Dir && os.IsPathSeparator(dest[len(dest)-1]) {
		inside := client.Path(filepath.Join(string(clean), filepath.Base(string(it.path(it.inside)))))
		return "", &client.Error{Code: client.Usage, Message: fmt.Sprintf("it is a %s, and would become %s rather than go into it", it.entry.Type, clean), Hint: fmt.Sprintf("give it a name, such as %s", inside)}
	}
	switch there, err := os.Lstat(string(clean)); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return "", err
	case req.Dest == "" && !req.Overwrite:
		clean += ".restored"
	case it.entry.Type == snapshot.File && there.Mode()&(fs.ModeDevice|fs.ModeNamedPipe|fs.ModeSocket) != 0:
		return "", &client.Error{Code: client.Usage, Message: fmt.Sprintf("%s is a device, pipe or socket, which would be replaced rather than written to", clean), Hint: `restore to "-", and redirect the output`}
	}
	return clean, nil
}

func (rd Reader) extract(ctx context.Context, it item, req client.RestoreRequest, result *client.RestoreResult, progress func(client.Progress)) (err error) {
	if result.Dest, err = destination(it, req); err != nil {
		return err
	}
	run, failed := filetree.Extract, "could not be restored"
	if req.DryRun {
		run, failed = filetree.Preview, "may not be restorable"
	}
	report, err := run(ctx, it.tree, filetree.ExtractOptions{Inside: it.inside, Dest: string(result.Dest), Overwrite: req.Overwrite, Progress: func(p filetree.Progress) {
		if it.inside == "" {
			p.TotalBytes = it.snapshot.Bytes
		}
		progress(client.Progress(p))
	}})
	switch {
	case errors.Is(err, filetree.ErrExists) && req.Dest == "":
		// --overwrite would write over the item in its place, and not over what is named here.
		return &client.Error{Message: fmt.Sprintf("%s exists", result.Dest), Hint: "move it away, or name a destination"}
	case errors.Is(err, filetree.ErrExists):
		return &client.Error{Message: fmt.Sprintf("%s exists", result.Dest), Hint: "name another destination, or add --overwrite"}
	case err != nil:
		return rd.explainLoss(ctx, it.source, err)
	case it.entry.Type != snapshot.Dir && report.Files == 0 && len(report.Problems) > 0:
		return rd.explainLoss(ctx, it.source, errors.New(report.Problems[0].Reason))
	}
	result.Files, result.Bytes, result.Failed = report.Files, report.Bytes, Problems(report.Problems)
	result.Replaced = client.Replaced{Files: report.Replaced, Newer: report.Newer, Different: report.Different}
	for _, path := range report.Examples {
		result.Replaced.Examples = append(result.Replaced.Examples, client.Path(path))
	}
	result.Notices = append(result.Notices, report.Notices...)
	if report.ProblemCount > 0 {
		result.Missing = append(result.Missing, plural.Of(report.ProblemCount, "item", "items")+" "+failed)
	}
	if it.snapshot.Skipped > 0 && (it.inside == "" || it.entry.Type == snapshot.Dir) {
		result.Notices = append(result.Notices, "when this snapshot of "+it.path("").String()+" was made, "+plural.Of(it.snapshot.Skipped, "file was", "files were")+" skipped or kept changing; an older snapshot may have what is missing")
	}
	return nil
}
