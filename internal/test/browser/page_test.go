//go:build browser

package browser

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/internal/test/rig"
)

func TestPage(t *testing.T) {
	// With just three holders, the loss of one lasts until the test adds another.
	r := procring.Up(t, 4)
	url := r.Peer("peer1").Web
	b := open(t, r, url)
	b.sees("#verdict[data-level=empty]", "Nothing is backed up yet")
	b.await("the page is marked, to show that it is never loaded again", `window.marked = true`)

	const markup, page = "<img src=x onerror=\"ran=1\">\n<script>.html", "<script>ran=1</script>"
	photo := rig.Random(1, 9<<20)
	r.Write("papers/"+markup, []byte(page))
	r.Write("papers/trip/photo.raw", photo)
	if err := os.Link(r.Write("papers/trip/a.txt", []byte("notes")), filepath.Join(r.Work, "papers/trip/b.txt")); err != nil {
		t.Fatal(err)
	}
	r.Must("peer1", "BACKUP", "papers", "3")
	b.sees("#verdict[data-level=attention]", "2 more peers")
	b.sees("#problems [data-kind=no_kit] code", "testapp peer1 KIT")
	r.Must("peer1", "KIT")
	b.sees("#verdict[data-level=safe]", "2 more peers")
	b.sees("#events", "papers done")
	b.await("the holders are shown", `document.querySelectorAll("#ring .holder").length === 3 && document.querySelector("#ring path.chunk.healthy")`)

	shown := strings.ReplaceAll(markup, "\n", `\n`)
	b.follow("Download " + shown)
	if got := b.downloaded("*.html"); string(got) != page {
		t.Errorf("the HTML file came as %q", got)
	}
	b.await("names stay text", `!window.ran && !document.querySelector("main img, main script")`)

	b.follow("trip/")
	b.follow("Download photo.raw")
	if !bytes.Equal(b.downloaded("photo.raw"), photo) {
		t.Error("the downloaded file differs")
	}
	b.follow("Download folder")
	want := map[string]string{"trip/": "", "trip/a.txt": "notes", "trip/b.txt": "trip/a.txt", "trip/photo.raw": string(photo)}
	if got := unpack(t, b.downloaded("trip.tar")); !maps.Equal(got, want) {
		t.Errorf("the archive holds %.20q", got)
	}

	r.Kill("peer3")
	b.sees("#verdict[data-level=degraded]", "1 more peer")
	b.sees("#ring .peer.down", "peer3")
	r.Start("peer5")
	b.sees("#verdict[data-level=attention]", "2 more peers")
	b.sees("#ring .holder", "peer5")

	// Two of the four holders are off, and the two that are left cannot keep three copies.
	r.Must("peer4", "STOP")
	b.sees("#verdict[data-level=degraded]", "peer3 and peer4 are off: start them, or add a peer.")
	b.sees("#problems [data-kind=too_few_holders]", "papers")
	b.sees("#problems [data-kind=holder_off] code", "testapp peer4 START --detach")
	b.await("no repair is promised", `!document.querySelector("#problems").textContent.includes("by itself")`)
	if top, _, _ := strings.Cut(r.Must("peer1", "STATE"), "\n"); !strings.HasSuffix(top, "peer3 and peer4 are off: start them, or add a peer.") {
		t.Errorf("STATE begins with %q", top)
	}
	b.do(chromedp.EmulateViewport(360, 740))
	b.await("the page fits a phone", `innerWidth === 360 && document.documentElement.scrollWidth <= 360`)

	r.Must("peer3", "START", "--detach")
	r.Must("peer4", "START", "--detach")
	b.sees("#verdict[data-level=safe]", "2 more peers")
	b.await("the list of problems is empty", `!document.querySelector("#problems li")`)
	b.await("the focus has outlived the updates", `window.marked && document.activeElement.textContent === "Download folder"`)

	r.Kill("peer1")
	b.sees("#verdict[data-level=unknown]", "does not answer")
	_, token, _ := strings.Cut(url, "token=")
	if log, err := os.ReadFile(filepath.Join(r.Dir("peer1"), "peer.log")); err != nil || bytes.Contains(log, []byte(token)) {
		t.Errorf("the log cannot be read, or holds the token: %v", err)
	}
}

// unpack gives each entry's content, or the name that it links to.
func unpack(t *testing.T, archive []byte) map[string]string {
	t.Helper()
	entries := map[string]string{}
	for in := tar.NewReader(bytes.NewReader(archive)); ; {
		h, err := in.Next()
		if errors.Is(err, io.EOF) {
			return entries
		} else if err != nil {
			t.Fatal(err)
		}
		content, err := io.ReadAll(in)
		if err != nil {
			t.Fatal(err)
		}
		entries[h.Name] = h.Linkname + string(content)
	}
}
