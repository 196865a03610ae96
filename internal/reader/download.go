package reader

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"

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
		return rd.explainLoss(ctx, it.source, writeArchive(ctx, it, name, open(name+".tar", -1)))
	}
	return &client.Error{Code: client.Usage, Message: fmt.Sprintf("%s is a %s, which has no content", sel.Path, it.entry.Type), Hint: "download the folder that it is in"}
}

// writeArchive puts all under one folder, so that unpacking does not spill into the directory of downloads.
func writeArchive(ctx context.Context, it item, folder string, out io.Writer) error {
	r, w := io.Pipe()
	var tree errgroup.Group
	tree.Go(func() error { return w.CloseWithError(it.tree.WriteTar(ctx, it.inside, w)) })
	err := moveUnder(folder, tar.NewReader(r), tar.NewWriter(out))
	return errors.Join(err, r.Close(), tree.Wait())
}

func moveUnder(folder string, in *tar.Reader, out *tar.Writer) error {
	buf := make([]byte, 256<<10)
	for {
		h, err := in.Next()
		if err == io.EOF { // a wrapped EOF is a failure to read the snapshot
			return out.Close()
		} else if err != nil {
			return err
		}
		h.Format, h.Name = tar.FormatPAX, folder+"/"+strings.TrimPrefix(h.Name, "./")
		if h.Typeflag == tar.TypeLink {
			h.Linkname = folder + "/" + h.Linkname
		}
		if err := out.WriteHeader(h); err != nil {
			return err
		}
		if _, err := io.CopyBuffer(out, in, buf); err != nil {
			return err
		}
	}
}
