package client

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/ringvault/ringvault/internal/controlsock"
)

// cancelGrace is how long a cancelled request waits for the peer to clean up and respond.
const cancelGrace = 2 * time.Second

// call makes one request on a connection of its own. It avoids http.Transport, which drops an early
// response when the rest of the request can no longer be written.
func call[Result, Request any](ctx context.Context, c *Client, route string, request Request, s streams) (Result, error) {
	var result Result
	encoded, err := cbor.Marshal(request)
	if err != nil {
		return result, err
	}
	s.notice = c.notice
	encoded, err = c.exchange(ctx, route, encoded, s)
	if err != nil {
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		return result, err
	}
	return result, decode(encoded, &result)
}

func (c *Client) exchange(ctx context.Context, route string, request []byte, s streams) (result []byte, err error) {
	body := io.Reader(bytes.NewReader(append(binary.BigEndian.AppendUint32(nil, uint32(len(request))), request...)))
	input := &inputReader{r: s.in, failed: make(chan error, 1)}
	if s.in != nil {
		body = io.MultiReader(body, input)
	}
	// A body of unknown length is sent with chunked encoding, whose end marker lets the peer tell a
	// whole stream from one that was cut off.
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://peer/v1/"+route, body)
	if err != nil {
		return nil, err
	}
	conn, err := c.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close() //nolint:errcheck // the response is complete, or its failure is known
	defer context.AfterFunc(ctx, func() { cancelRequest(conn) })()
	go func() {
		// The error is not needed: the response explains a failed write, and input a failed read.
		if post.Write(conn) != nil {
			cancelRequest(conn)
		}
	}()

	response, err := http.ReadResponse(bufio.NewReaderSize(conn, 64<<10), post) //nolint:bodyclose // closing it would read it all; conn is closed instead
	if err == nil {
		result, err = s.read(ctx, response.Body)
	} else {
		err = &connectionError{err}
	}
	select {
	case failure := <-input.failed:
		return nil, fmt.Errorf("cannot read the input: %w", failure)
	default:
	}
	if broken, ok := errors.AsType[*connectionError](err); ok {
		return nil, &Error{
			Message: fmt.Sprintf("%s went away before it had answered: %v", Path(filepath.Base(c.dir)), broken.cause),
			Hint:    "its log may say why: " + Path(filepath.Join(c.dir, "peer.log")).String(),
		}
	}
	return result, err
}

// cancelRequest closes the sending half of conn, which the peer takes as a cancellation, and leaves
// cancelGrace for the response.
func cancelRequest(conn *net.UnixConn) {
	if errors.Join(conn.SetDeadline(time.Now().Add(cancelGrace)), conn.CloseWrite()) != nil {
		_ = conn.Close() // it is broken or closed already
	}
}

// inputReader keeps the failure of the caller's reader apart from those of the socket.
type inputReader struct {
	r      io.Reader
	failed chan error
}

func (s *inputReader) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	if err != nil && err != io.EOF {
		select {
		case s.failed <- err:
		default:
		}
	}
	return n, err
}

func (c *Client) dial(ctx context.Context) (*net.UnixConn, error) {
	var conn *net.UnixConn
	err := controlsock.WithPath(c.dir, func(path string) (err error) {
		var dialer net.Dialer
		conn, err = dialer.DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: path, Net: "unix"})
		return err
	})
	if err == nil {
		return conn, nil
	}
	if conn != nil {
		return nil, errors.Join(err, conn.Close())
	}
	name := Path(filepath.Base(c.dir))
	if errors.Is(err, fs.ErrPermission) {
		return nil, &Error{Message: fmt.Sprintf("cannot reach %s: %v", name, err), Hint: "only the user who runs a peer can drive it"}
	}
	if busy, ok := errors.AsType[*net.OpError](err); ok && busy.Temporary() {
		return nil, fmt.Errorf("%s takes no more requests just now: %w", name, err)
	}
	notRunning := &Error{Code: NotRunning, Message: fmt.Sprintf("%s is not running", name), Hint: fmt.Sprintf("start it with: testapp %s START --detach", name)}
	if _, err := os.Stat(c.dir); errors.Is(err, fs.ErrNotExist) {
		notRunning.Message += fmt.Sprintf(": %s has no peer of that name", Path(filepath.Dir(c.dir)))
		notRunning.Hint = "check the name; if it is right, " + notRunning.Hint + `, or start a ring on this machine with: testapp up`
	}
	return nil, notRunning
}
