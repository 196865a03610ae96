package protocol

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/ringvault/ringvault/chord"
)

// dialler opens connections over one kind of network path.
type dialler interface {
	// dial connects to a peer with mutual TLS 1.3. If check refuses the identity
	// that answers, dial returns check's error. If nobody answers within
	// TransportConfig.Silence, it returns a net.Error that is a timeout.
	dial(ctx context.Context, to chord.Peer, check func(Identity) error) (connection, error)
}

// connection is an authenticated session with one peer, which carries a stream for each
// call. Once it has ended, its errors and those of its streams wrap net.ErrClosed, and are
// a *closedError if either side called close. It is comparable, and any goroutine may use it.
type connection interface {
	// openStream waits while the other side has as many streams as it allows.
	openStream(ctx context.Context) (stream, error)
	acceptStream(ctx context.Context) (stream, error)
	identity() (Identity, error)
	RemoteAddr() net.Addr
	// received is a count that grows whenever anything arrives, even an acknowledgement.
	received() uint64
	// Context is cancelled when the connection ends, and cause then says why.
	Context() context.Context
	cause() error
	close(code closeCode, reason string)
}

// stream carries the bytes of one call, in both directions. A Read or Write that passes its
// deadline returns os.ErrDeadlineExceeded and can be resumed. One goroutine may read while
// another writes, and any may call abort.
type stream interface {
	io.ReadWriter
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
	// Context is cancelled when nothing more can be written, and cause then says why.
	Context() context.Context
	cause() error
	// closeWrite ends this side's direction once all that was written is delivered.
	closeWrite()
	// close is closeWrite, and also tells the other side that no more will be read.
	close()
	// abort ends both directions at once, and discards what has not been delivered.
	abort()
}

// errStoppedReading marks a write that failed because the other side wants no
// more. Its answer, which says why, can still be read.
var errStoppedReading = errors.New("the other side stopped reading")

// closeCode tells the other side why a connection was closed.
type closeCode uint64

const (
	closedRefused  closeCode = 1
	closedStopping closeCode = 2
	closedRevoked  closeCode = 3
)

// closedError is the error of a connection that one side closed on purpose.
type closedError struct {
	error  // is the implementation's own error, which supplies the text
	code   closeCode
	reason string
	remote bool // is true if the other side closed the connection
}

func (*closedError) Unwrap() error { return net.ErrClosed }

// disconnect closes a connection, and gives the other side the cause, which may be nil.
func disconnect(conn connection, cause error) {
	code, reason := closedRefused, ""
	switch {
	case errors.Is(cause, errStopping):
		code = closedStopping
	case errors.Is(cause, ErrRevoked):
		code = closedRevoked
	}
	if cause != nil {
		reason = cause.Error()
	}
	conn.close(code, reason)
}
