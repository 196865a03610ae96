package reader

import (
	"context"
	"fmt"
	"io"
	"path/filepath"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/snapshot"
)

// Download writes a file, or a folder as a tar archive, to what open returns.
// open gets a name for it, and its size, which is -1 for an archive.
func (rd Reader) Download(ctx context.Context, sel client.Selection, open func(name string, size int64) io.Writer) error {
	it, err := rd.find(ctx, sel)
	if err != nil {
		return err
	}
	name := filepath.Base(string(it.path(it.inside)))
	if name == string(filepath.Separator) {
		name = "root"
	}
	switch it.entry.Type {
	case snapshot.File:
		return rd.writeFile(ctx, it, open(name, it.entry.Size), func(client.Progress) {})
	case snapshot.Dir:
		// All goes under one folder, so that unpacking does not spill into the directory of downloads.
		return rd.explainLoss(ctx, it.source, it.tree.WriteTar(ctx, it.inside, name, open(name+".tar", -1)))
	}
	return &client.Error{Code: client.Usage, Message: fmt.Sprintf("%s is a %s, which has no content", sel.Path, it.entry.Type), Hint: "download the folder that it is in"}
}
