package web

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

func (s server) link(sel client.Selection) string {
	return "download?" + url.Values{"path": {string(sel.Path)}, "snapshot": {string(sel.Snapshot)}, "key": {s.listener.key(sel)}}.Encode()
}

func (s server) download(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodHead {
		// The whole item would be fetched from the ring, only to be thrown away.
		w.Header().Set("Allow", http.MethodGet)
		w.WriteHeader(http.StatusMethodNotAllowed)
		return
	}
	sel := selection(r)
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	a := &attachment{w: w, job: s.Journal.Begin(events.Download, sel.Path, nil), cancel: cancel}
	err := s.Backups.Download(ctx, sel, func(name string, size int64) io.Writer {
		a.name, a.size = name, size
		return a
	})
	if err == nil && !a.begun {
		_, err = a.Write(nil) // an empty file needs its headers too
	}
	a.job.End(ctx, client.Outcome{}, err)
	switch {
	case err == nil:
	case a.begun:
		// Only a broken connection keeps the browser from saving a partial file as complete.
		panic(http.ErrAbortHandler)
	default:
		writeError(w, err)
	}
}

// attachment writes a download. It sends no headers before the content, so that an early failure gets an error page.
type attachment struct {
	w      http.ResponseWriter
	job    events.Running
	cancel context.CancelFunc
	name   string
	// size is -1 if unknown.
	size, written int64
	begun         bool
}

func (a *attachment) Write(p []byte) (int, error) {
	if !a.begun {
		a.begun = true
		h := a.w.Header()
		h.Set("Content-Type", "application/octet-stream")
		h.Set("Content-Disposition", disposition(a.name))
		h.Set("Content-Security-Policy", "default-src 'none'; sandbox")
		if a.size >= 0 {
			h.Set("Content-Length", strconv.FormatInt(a.size, 10))
		}
	}
	if err := http.NewResponseController(a.w).SetWriteDeadline(time.Now().Add(answerTime)); err != nil {
		return 0, err
	}
	n, err := a.w.Write(p)
	if err != nil {
		a.cancel()
	}
	a.written += int64(n)
	a.job.Report(client.Progress{Bytes: a.written, TotalBytes: max(a.size, 0)})
	return n, err
}

// disposition names a download as RFC 6266 says: in plain ASCII for old clients, and in UTF-8.
func disposition(name string) string {
	var plain, encoded strings.Builder
	for _, r := range name {
		if r == unicode.ReplacementChar || r == '/' || r == '\\' || unicode.In(r, unicode.Cc, unicode.Bidi_Control) {
			r = '_'
		}
		if r <= unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("._-", r)) {
			plain.WriteRune(r)
			encoded.WriteRune(r)
			continue
		}
		plain.WriteByte('_')
		for _, b := range []byte(string(r)) {
			fmt.Fprintf(&encoded, "%%%02X", b)
		}
	}
	return fmt.Sprintf(`attachment; filename="%s"; filename*=UTF-8''%s`, plain.String(), encoded.String())
}
