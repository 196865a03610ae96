package protocol

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/ringvault/ringvault/chord"
)

// quicSocket dials and accepts QUIC connections on one packet socket, which it
// owns. Its fields never change, so it needs no lock.
type quicSocket struct {
	transport   *quic.Transport
	credentials Credentials
	silence     time.Duration
}

func newQUICSocket(socket net.PacketConn, credentials Credentials, silence time.Duration) *quicSocket {
	// A stable key lets a restarted peer tell callers at once that their connections are gone.
	reset := quic.StatelessResetKey(sha256.Sum256(append([]byte("ringvault stateless reset"), credentials.key.Seed()...)))
	// quic-go sends a reset only in answer to a packet of over 42 bytes. With long IDs, all packets are.
	transport := &quic.Transport{Conn: withOffload(socket), StatelessResetKey: &reset, ConnectionIDLength: 20}
	return &quicSocket{transport, credentials, silence}
}

func (q *quicSocket) close() error { return errors.Join(q.transport.Close(), q.transport.Conn.Close()) }

func (q *quicSocket) config() *quic.Config {
	return &quic.Config{
		HandshakeIdleTimeout: q.silence,
		// There is no keep-alive: an unused connection ends, and one in use has a watchdog.
		MaxIdleTimeout: 30 * time.Second,
		// A body is sent only when its reader has a buffer, so wide windows cost no memory.
		InitialStreamReceiveWindow:     MaxChunk + 64<<10,
		MaxStreamReceiveWindow:         MaxChunk + 64<<10,
		InitialConnectionReceiveWindow: 4 * MaxChunk,
		MaxConnectionReceiveWindow:     4 * MaxChunk,
		MaxIncomingStreams:             streamsPerCaller,
		MaxIncomingUniStreams:          -1,
	}
}

// listen returns a function that waits for the next connection whose identity passes
// check. A connection's receive window grows beyond firstWindow only if mayWiden allows it.
func (q *quicSocket) listen(check func(Identity) error, mayWiden func(connection) bool) (accept func(context.Context) (connection, error), err error) {
	config := q.config()
	config.InitialConnectionReceiveWindow = firstWindow
	config.AllowConnectionWindowIncrease = func(conn *quic.Conn, _ uint64) bool { return mayWiden(quicConn{conn}) }
	listener, err := q.transport.Listen(q.credentials.tlsConfig(check), config)
	return func(ctx context.Context) (connection, error) {
		conn, err := listener.Accept(ctx)
		return quicConn{conn}, err
	}, err
}

// dial tries the addresses of the peer's host in turn, and returns the last error if all fail.
func (q *quicSocket) dial(ctx context.Context, to chord.Peer, check func(Identity) error) (connection, error) {
	addrs, err := q.resolve(ctx, to.Addr)
	if err != nil {
		return nil, err
	}
	var conn *quic.Conn
	for _, addr := range addrs {
		var refusal error // crypto/tls keeps only the text of what the check returns
		secure := q.credentials.tlsConfig(func(id Identity) error {
			refusal = check(id)
			return refusal
		})
		if conn, err = q.transport.Dial(ctx, net.UDPAddrFromAddrPort(addr), secure, q.config()); err == nil {
			return quicConn{conn}, nil
		}
		if _, inTLS := errors.AsType[*quic.TransportError](err); inTLS && refusal != nil {
			err = refusal
		}
	}
	return nil, err
}

// resolve gives up to three addresses of a host that the socket can send to.
func (q *quicSocket) resolve(ctx context.Context, address string) ([]netip.AddrPort, error) {
	if addr, err := netip.ParseAddrPort(address); err == nil {
		return []netip.AddrPort{addr}, nil
	}
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*q.silence)
	defer cancel()
	port, err := net.DefaultResolver.LookupPort(ctx, "udp", service)
	if err != nil {
		return nil, err
	}
	family := "ip"
	if local, ok := q.transport.Conn.LocalAddr().(*net.UDPAddr); ok {
		switch {
		case local.IP.To4() != nil:
			family = "ip4"
		case !local.IP.IsUnspecified():
			family = "ip6"
		}
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, family, host)
	var addrs []netip.AddrPort
	for _, ip := range ips[:min(len(ips), 3)] {
		addrs = append(addrs, netip.AddrPortFrom(ip.Unmap(), uint16(port)))
	}
	return addrs, err
}

// quicConn adapts a QUIC connection to the connection interface.
type quicConn struct{ *quic.Conn }

func (c quicConn) openStream(ctx context.Context) (stream, error) {
	s, err := c.OpenStreamSync(ctx)
	return quicStream{s}, fromQUIC(err)
}

func (c quicConn) acceptStream(ctx context.Context) (stream, error) {
	s, err := c.AcceptStream(ctx)
	return quicStream{s}, fromQUIC(err)
}

func (c quicConn) identity() (Identity, error) { return identifyState(c.ConnectionState().TLS) }
func (c quicConn) received() uint64            { return c.ConnectionStats().PacketsReceived }
func (c quicConn) cause() error                { return fromQUIC(context.Cause(c.Context())) }

func (c quicConn) close(code closeCode, reason string) {
	_ = c.CloseWithError(quic.ApplicationErrorCode(code), reason) // always nil
}

// quicStream adapts a QUIC stream to the stream interface.
type quicStream struct{ *quic.Stream }

func (s quicStream) Read(b []byte) (int, error) {
	n, err := s.Stream.Read(b)
	return n, fromQUIC(err)
}

func (s quicStream) Write(b []byte) (int, error) {
	n, err := s.Stream.Write(b)
	return n, fromQUICWrite(err)
}

func (s quicStream) cause() error { return fromQUICWrite(context.Cause(s.Context())) }

// closeWrite has no error: Close fails only if the stream was cancelled already.
func (s quicStream) closeWrite() { _ = s.Close() }

func (s quicStream) close() {
	s.closeWrite()
	s.CancelRead(0)
}

func (s quicStream) abort() {
	s.CancelRead(0)
	s.CancelWrite(0)
}

// fromQUIC translates an error of quic-go into what the connection interface promises.
// quic-go's other errors of a whole connection already wrap net.ErrClosed.
func fromQUIC(err error) error {
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok {
		return &closedError{err, closeCode(closed.ErrorCode), closed.ErrorMessage, closed.Remote}
	}
	return err
}

// fromQUICWrite is fromQUIC for the direction of a stream that this side writes.
func fromQUICWrite(err error) error {
	if cancelled, ok := errors.AsType[*quic.StreamError](err); ok && cancelled.Remote {
		return fmt.Errorf("%w: %w", errStoppedReading, err)
	}
	return fromQUIC(err)
}
