package web

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/owner"
)

// pageSize is how many snapshots or entries go into one answer.
const pageSize = 200

var errPageFull = errors.New("the page is full")

// pathView is a path for the page. JavaScript strings cannot hold bytes that are not UTF-8, so the page shows Name, and
// sends the escaped Ref back unchanged.
type pathView struct {
	Name string `json:"name"`
	Ref  string `json:"ref"`
}

func viewOf(name, path client.Path) pathView {
	return pathView{name.String(), url.QueryEscape(string(path))}
}

func baseOf(path client.Path) pathView { return viewOf(client.Path(filepath.Base(string(path))), path) }

func selection(r *http.Request) client.Selection {
	q := r.URL.Query()
	return client.Selection{Path: client.Path(q.Get("path")), Snapshot: client.SnapshotID(q.Get("snapshot"))}
}

// skip reads how many items the page has seen already.
func skip(r *http.Request) (int, error) {
	text := r.URL.Query().Get("skip")
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil && text != "" {
		return 0, &client.Error{Code: client.Usage, Message: fmt.Sprintf("skip is %q, which is no count", text)}
	}
	return int(n), nil
}

type historyView struct {
	// Snapshots are newest first.
	Snapshots []client.Snapshot `json:"snapshots"`
	More      bool              `json:"more"`
}

func (s server) history(r *http.Request) (historyView, error) {
	seen, err := skip(r)
	if err != nil {
		return historyView{}, err
	}
	result, err := s.Backups.Snapshots(r.Context(), selection(r).Path)
	slices.Reverse(result.Snapshots)
	rest := result.Snapshots[min(seen, len(result.Snapshots)):]
	return historyView{append([]client.Snapshot{}, rest[:min(len(rest), pageSize)]...), len(rest) > pageSize}, err
}

type folderView struct {
	// Trail leads from the backed-up path to the folder.
	Trail   []pathView  `json:"trail"`
	Entries []entryView `json:"entries"`
	More    bool        `json:"more"`
	// Archive is the link to the folder's download. It is empty if the path is no folder.
	Archive string `json:"archive"`
	// Problem says why some entries are missing.
	Problem string `json:"problem"`
}

type entryView struct {
	pathView
	Type     string `json:"type"`
	Size     int64  `json:"size"`
	Modified int64  `json:"modified"`
	Target   string `json:"target,omitempty"`
	Link     string `json:"link,omitempty"`
}

func (s server) folder(r *http.Request) (folderView, error) {
	seen, err := skip(r)
	if err != nil {
		return folderView{}, err
	}
	sel := selection(r)
	sel.Path = client.Path(filepath.Clean(string(sel.Path)))
	v := folderView{Entries: []entryView{}, Archive: s.link(sel)}
	snapshot, err := s.Backups.List(r.Context(), client.ListRequest{Selection: sel}, func(e client.Entry) error {
		if seen--; seen >= 0 {
			return nil
		}
		if v.More = len(v.Entries) == pageSize; v.More {
			return errPageFull
		}
		entry := entryView{pathView: baseOf(e.Path), Type: e.Type, Size: e.Size, Modified: e.Modified, Target: e.Target.String()}
		if e.Type == "file" || e.Type == "dir" {
			entry.Link = s.link(client.Selection{Path: e.Path, Snapshot: sel.Snapshot})
		}
		if v.Entries = append(v.Entries, entry); e.Path == sel.Path {
			v.Archive = ""
		}
		return nil
	})
	if err != nil && !v.More {
		if len(v.Entries) == 0 {
			return v, err
		}
		v.Problem = err.Error()
	}
	for path := string(sel.Path); len(path) > len(snapshot.Path) && path != filepath.Dir(path); path = filepath.Dir(path) {
		v.Trail = append(v.Trail, baseOf(client.Path(path)))
	}
	v.Trail = append(v.Trail, baseOf(snapshot.Path))
	slices.Reverse(v.Trail)
	return v, nil
}

func (s server) spread(r *http.Request) (owner.Spread, error) {
	return s.Backups.Spread(r.Context(), selection(r).Path)
}
