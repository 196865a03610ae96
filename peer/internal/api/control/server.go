package control

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/controlsock"
	"github.com/ringvault/ringvault/internal/notice"
)

const (
	headerTimeout = 10 * time.Second
	// cancelGrace is how long a cancelled request waits for its caller to read.
	cancelGrace = 2 * time.Second
)

var errStopping = &client.Error{Code: client.NotRunning, Message: "the peer is stopping", Hint: "start it and try again"}

// Server serves a peer's control socket. It owns the socket's file and the goroutines of the
// running requests, for which Close waits. A request is cancelled when its caller goes away.
//
// Close may be called more than once, and from any goroutine.
type Server struct {
	routes   map[string]route
	encoding cbor.EncMode
	decoding cbor.DecMode
	log      *slog.Logger
	http     *http.Server
	path     string
	served   chan error
	close    func() error

	mu       sync.Mutex // keeps a request from being added to handlers after stop
	stopping context.Context
	stop     context.CancelFunc
	handlers sync.WaitGroup
}

// Serve opens the socket in dir. It replaces any that a crash has left, so the caller must hold the
// folder's lock. Requests to a nil service fail.
func Serve(dir string, services Services, log *slog.Logger) (*Server, error) {
	s := &Server{routes: services.routes(), log: log, path: filepath.Join(dir, controlsock.Name), served: make(chan error, 1)}
	var err error
	// Nil slices arrive empty, so that a caller's JSON has [] for them.
	if s.encoding, err = (cbor.EncOptions{Time: cbor.TimeRFC3339Nano, NilContainers: cbor.NilContainerAsEmpty}).EncMode(); err != nil {
		return nil, err
	}
	if s.decoding, err = (cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid}).DecMode(); err != nil {
		return nil, err
	}
	listener, err := listen(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the socket %s: %w", s.path, err)
	}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.close = sync.OnceValue(s.shutDown)
	s.http = &http.Server{
		Handler:           http.HandlerFunc(s.handle),
		BaseContext:       func(net.Listener) context.Context { return s.stopping },
		ReadHeaderTimeout: headerTimeout,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelError),
	}
	s.http.SetKeepAlivesEnabled(false)
	go func() { s.served <- s.http.Serve(listener) }()
	return s, nil
}

func listen(dir string) (net.Listener, error) {
	// The folder's mode protects the socket in the moment before the socket has its own.
	if err := os.Chmod(dir, 0o700); err != nil {
		return nil, err
	}
	if err := removeSocket(filepath.Join(dir, controlsock.Name)); err != nil {
		return nil, err
	}
	var listener *net.UnixListener
	err := controlsock.WithPath(dir, func(path string) (err error) {
		if listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"}); err != nil {
			return err
		}
		listener.SetUnlinkOnClose(false) // path may be a temporary alias, which by then leads elsewhere
		return os.Chmod(path, 0o600)
	})
	if err != nil && listener != nil {
		err = errors.Join(err, listener.Close())
	}
	return listener, err
}

func removeSocket(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Close removes the socket, cancels the running requests, and waits until each has sent its
// response. A service that waited for Close would therefore deadlock.
func (s *Server) Close() error { return s.close() }

func (s *Server) shutDown() error {
	removed := removeSocket(s.path)
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.handlers.Wait()
	closed := s.http.Close()
	if err := <-s.served; !errors.Is(err, http.ErrServerClosed) {
		return errors.Join(removed, closed, err)
	}
	return errors.Join(removed, closed)
}

func (s *Server) beginRequest() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil {
		return false
	}
	s.handlers.Add(1)
	return true
}

func (s *Server) handle(w http.ResponseWriter, r *http.Request) {
	name := strings.TrimPrefix(r.URL.Path, "/v1/")
	resp := &response{encoding: s.encoding, conn: http.NewResponseController(w), w: w}
	if !s.beginRequest() {
		s.logLostCaller(name, resp.finish(nil, errStopping))
		return
	}
	defer s.handlers.Done()
	s.logLostCaller(name, resp.conn.EnableFullDuplex())

	// Once the request is cancelled, deadlines keep it from blocking on a caller that has stopped
	// writing or reading.
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	watcher.Go(func() {
		<-ctx.Done()
		s.logLostCaller(name, errors.Join(resp.conn.SetReadDeadline(time.Now()), resp.conn.SetWriteDeadline(time.Now().Add(cancelGrace))))
	})

	result, err := s.run(ctx, name, r.Body, resp)
	if ctx.Err() != nil {
		s.logLostCaller(name, resp.conn.SetWriteDeadline(time.Now().Add(cancelGrace)))
	}
	if s.stopping.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, errInputTruncated)) {
		err = errStopping
	}
	s.logLostCaller(name, resp.finish(result, err))
}

func (s *Server) run(ctx context.Context, name string, body io.Reader, resp *response) ([]byte, error) {
	serve, ok := s.routes[name]
	if !ok {
		return nil, &client.Error{
			Message: fmt.Sprintf("%s %q", controlsock.UnknownRequest, name),
			Hint:    "if it is of another version than this program, stop it and start it again",
		}
	}
	request, err := readRequest(body)
	if err == nil && name != streamRoute {
		// net/http watches for the caller's departure only once the body is read.
		_, err = io.Copy(io.Discard, body)
	}
	if err != nil {
		return nil, badRequest(err)
	}
	var reporter sync.WaitGroup
	defer reporter.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reporter.Go(func() {
		defer cancel()
		s.logLostCaller(name, resp.reportProgress(ctx))
	})
	noticed := notice.WithReceiver(ctx, func(n client.Notice) { s.logLostCaller(name, send(resp, controlsock.FrameNotice, n)) })
	return serve(noticed, &exchange{response: resp, input: input{body}, decode: func(v any) error { return s.decoding.Unmarshal(request, v) }})
}

// logLostCaller logs a failure of the connection, of which the caller cannot be told.
func (s *Server) logLostCaller(request string, err error) {
	if err != nil {
		s.log.Debug("lost the caller", "request", request, "error", err)
	}
}

// maxRequest has room for a Put of a thousand of the largest values.
const maxRequest = 80 << 20

// errInputTruncated replaces io.ErrUnexpectedEOF, which callers of io.ReadFull would take for a
// short last block.
var errInputTruncated = errors.New("the input was cut off before its end")

// readRequest reads the 32-bit length and the CBOR with which a body starts.
// What follows them is the caller's input.
func readRequest(body io.Reader) ([]byte, error) {
	var size uint32
	if err := binary.Read(body, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	if size > maxRequest {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", size, maxRequest)
	}
	request, err := io.ReadAll(io.LimitReader(body, int64(size)))
	if err == nil && len(request) < int(size) {
		err = io.ErrUnexpectedEOF
	}
	return request, err
}

// input is the stream that follows a request. It returns io.EOF only if the caller has marked the
// end, so that a stream that was cut off is never backed up as whole.
type input struct{ body io.Reader }

func (in input) Read(p []byte) (int, error) {
	n, err := in.body.Read(p)
	if err != nil && err != io.EOF {
		err = errInputTruncated
	}
	return n, err
}
