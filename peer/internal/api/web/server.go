// Package web serves a peer's read-only page, from assets in the binary.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/owner"
	"github.com/ringvault/ringvault/peer/internal/status"
)

const (
	headerTime = 10 * time.Second
	// answerTime bounds each request, or for a download each write.
	answerTime  = time.Minute
	maxRequests = 64

	pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

//go:embed assets
var assets embed.FS

// Backups is all that the page can do with the member's own backups. None of it changes them.
type Backups interface {
	Snapshots(ctx context.Context, path client.Path) (client.SnapshotsResult, error)
	List(ctx context.Context, req client.ListRequest, each func(client.Entry) error) (client.Snapshot, error)
	Spread(ctx context.Context, path client.Path) (owner.Spread, error)
	Download(ctx context.Context, sel client.Selection, open func(name string, size int64) io.Writer) error
}

// Config is what the page shows.
type Config struct {
	Watch   *status.Watch
	Journal *events.Journal
	Backups Backups
	Metrics http.Handler
	Log     *slog.Logger
}

type server struct {
	Config
	listener *Listener
}

// Serve serves the page until ctx ends, and returns when every request has ended.
func (l *Listener) Serve(ctx context.Context, cfg Config) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	httpServer := &http.Server{
		Handler:     server{cfg, l}.routes(),
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				connections.Add(1)
			case http.StateClosed:
				connections.Done()
			}
		},
		ReadHeaderTimeout: headerTime, WriteTimeout: answerTime, IdleTimeout: answerTime, MaxHeaderBytes: 64 << 10,
		ErrorLog: slog.NewLogLogger(cfg.Log.Handler(), slog.LevelError),
	}
	served := make(chan error, 1)
	go func() { served <- httpServer.Serve(l.tcp) }()
	select {
	case err := <-served:
		return errors.Join(err, httpServer.Close())
	case <-ctx.Done():
		closed := httpServer.Close()
		if err := <-served; !errors.Is(err, http.ErrServerClosed) {
			return errors.Join(closed, err)
		}
		return closed
	}
}

func (s server) routes() http.Handler {
	mux := http.NewServeMux()
	// The assets are the same in every binary, and tell nothing of this peer.
	mux.HandleFunc("GET /assets/{name}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, r.URL.Path) })
	mux.Handle("GET /{$}", s.requireToken(func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, "assets/page.html") }))
	mux.Handle("GET /metrics", s.requireToken(s.Metrics.ServeHTTP))
	mux.Handle("GET /api/overview", s.requireToken(Overview(s.Config)))
	mux.Handle("GET /api/history", s.requireToken(answer(s.Log, s.history)))
	mux.Handle("GET /api/folder", s.requireToken(answer(s.Log, s.folder)))
	mux.Handle("GET /api/spread", s.requireToken(answer(s.Log, s.spread)))
	mux.HandleFunc("GET /download", func(w http.ResponseWriter, r *http.Request) {
		if s.listener.hasKey(r) {
			s.download(w, r)
		} else {
			s.requireToken(s.download)(w, r)
		}
	})
	return s.guard(mux)
}

func (s server) guard(next http.Handler) http.HandlerFunc {
	slots := make(chan struct{}, maxRequests)
	return func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", pagePolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		if !s.listener.knownHost(r.Host) {
			http.Error(w, "This page is not served under that host name. Use its IP address, or the name given to --web.", http.StatusForbidden)
			return
		}
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
			next.ServeHTTP(w, r)
		default:
			http.Error(w, "The peer has too many requests to answer. Try again.", http.StatusServiceUnavailable)
		}
	}
}

func (s server) requireToken(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !s.listener.hasToken(r) {
			w.Header().Set("WWW-Authenticate", `Bearer realm="ringvault"`)
			http.Error(w, "The token is missing or wrong. `testapp PEER STATE` prints the address with the token.", http.StatusUnauthorized)
			return
		}
		next(w, r)
	}
}

// answer serves a result as JSON.
func answer[T any](log *slog.Logger, result func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// The work gets half of answerTime, so that there is time left to send an error.
		ctx, cancel := context.WithTimeout(r.Context(), answerTime/2)
		defer cancel()
		value, err := result(r.WithContext(ctx))
		if err != nil {
			writeError(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		if err := json.NewEncoder(w).Encode(value); err != nil {
			log.Debug("lost the browser", "request", r.URL.Path, "error", err)
		}
	}
}

func writeError(w http.ResponseWriter, err error) {
	failure, status := client.AsError(err), http.StatusServiceUnavailable
	switch failure.Code {
	case client.Usage:
		status = http.StatusBadRequest
	case client.NotFound:
		status = http.StatusNotFound
	}
	if failure.Hint != "" {
		failure.Message += "\nhint: " + failure.Hint
	}
	http.Error(w, failure.Message, status)
}
