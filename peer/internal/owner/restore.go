package owner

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
	"github.com/ringvault/ringvault/internal/snapshot"
)

// Restore brings an item back to the disk, or writes one file to out if that is not nil.
func (o *Owner) Restore(ctx context.Context, req client.RestoreRequest, out io.Writer, progress func(client.Progress)) (client.RestoreResult, error) {
	if err := o.restores.Acquire(ctx, 1); err != nil {
		return client.RestoreResult{}, err
	}
	defer o.restores.Release(1)
	it, err := o.find(ctx, req.Selection)
	result := client.RestoreResult{Outcome: it.Outcome, Snapshot: client.SnapshotID(it.snapshot.ID.String())}
	switch {
	case err != nil:
	case out != nil:
		result.Files, result.Bytes = 1, it.entry.Size
		err = o.writeFile(ctx, it, out, progress)
	default:
		err = o.extract(ctx, it, req, &result, progress)
	}
	if err != nil {
		return client.RestoreResult{}, fmt.Errorf("cannot restore %s: %w", req.Path, err)
	}
	return result, nil
}

func (o *Owner) writeFile(ctx context.Context, it item, out io.Writer, progress func(client.Progress)) error {
	if it.entry.Type != snapshot.File {
		return &client.Error{Code: client.Usage, Message: fmt.Sprintf("it is a %s, and only a file can go to standard output", it.entry.Type), Hint: "name a file inside it, or a destination"}
	}
	err := it.tree.WriteFile(ctx, it.inside, out, func(bytes int64) { progress(client.Progress{Bytes: bytes, TotalBytes: it.entry.Size}) })
	return o.explainLoss(ctx, it.source, err)
}

// destination says where the item goes.
func destination(it item, req client.RestoreRequest) (client.Path, error) {
	dest := cmp.Or(req.Dest, it.path(it.inside))
	if err := checkPath(dest); err != nil {
		return "", err
	}
	clean := client.Path(filepath.Clean(string(dest)))
	if it.entry.Type != snapshot.Dir && os.IsPathSeparator(dest[len(dest)-1]) {
		inside := client.Path(filepath.Join(string(clean), filepath.Base(string(req.Path))))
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

func (o *Owner) extract(ctx context.Context, it item, req client.RestoreRequest, result *client.RestoreResult, progress func(client.Progress)) (err error) {
	if result.Dest, err = destination(it, req); err != nil {
		return err
	}
	report, err := filetree.Extract(ctx, it.tree, filetree.ExtractOptions{Inside: it.inside, Dest: string(result.Dest), Overwrite: req.Overwrite, Progress: func(p filetree.Progress) {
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
		return o.explainLoss(ctx, it.source, err)
	case it.entry.Type != snapshot.Dir && report.Files == 0 && len(report.Problems) > 0:
		return o.explainLoss(ctx, it.source, errors.New(report.Problems[0].Reason))
	}
	result.Files, result.Bytes, result.Failed = report.Files, report.Bytes, publicProblems(report.Problems)
	result.Notices = append(result.Notices, report.Notices...)
	if report.ProblemCount > 0 {
		result.Missing = append(result.Missing, plural(report.ProblemCount, "item", "items")+" could not be restored")
	}
	if it.snapshot.Skipped > 0 && (it.inside == "" || it.entry.Type == snapshot.Dir) {
		result.Notices = append(result.Notices, "when this snapshot of "+it.path("").String()+" was made, "+plural(it.snapshot.Skipped, "file was", "files were")+" skipped or kept changing; an older snapshot may have what is missing")
	}
	return nil
}
