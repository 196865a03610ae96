package protocol

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/ringvault/ringvault/chord"
)

const alpn = "ringvault"

var errStopping = errors.New("the peer is stopping")

// TransportConfig sets up a Transport. All but Listed and UploadLimit must be set.
type TransportConfig struct {
	Credentials Credentials
	// Admit returns ErrRevoked for a member of the ring that was shut out.
	Admit func(Identity) error
	// Dead is told of each peer that is found not to answer. It must not block.
	Dead func(chord.Peer)
	// Listed gives the address that a peer last published, or "". It must not block.
	Listed func(chord.ID) string
	// Silence is how long a peer may send no packet at all, while it is asked,
	// before it counts as dead.
	Silence time.Duration
	// Stall is how long one request may make no progress on a live peer.
	Stall time.Duration
	// UploadLimit caps the bodies sent, in bytes a second. Zero is no limit.
	UploadLimit int64
	Log         *slog.Logger
}

// Transport carries calls between peers over QUIC, with TLS 1.3 and both certificate chains
// checked. It owns one socket, which listens and dials, and every connection and goroutine
// behind it: none outlives Close. Only the side that dialled a connection calls on it, so a
// caller needs no open port. Any goroutine may use it once its handlers are set.
type Transport struct {
	cfg      TransportConfig
	socket   *quicSocket
	upload   *rate.Limiter    // is nil without an UploadLimit
	handlers map[byte]handler // is only read after Serve, so it has no lock
	links    *links
	callers  callers

	ctx  context.Context
	stop context.CancelCauseFunc
	mu   sync.RWMutex // keeps spawn from adding to running once Close waits for it
	// running counts the transport's goroutines, handlers included.
	running sync.WaitGroup
}

// NewTransport takes over socket, which may be any net.PacketConn, and closes
// it on Close. The transport can call at once, and answers after Serve.
func NewTransport(socket net.PacketConn, cfg TransportConfig) *Transport {
	t := &Transport{
		cfg:      cfg,
		socket:   newQUICSocket(socket, cfg.Credentials, cfg.Silence),
		handlers: map[byte]handler{},
		callers:  callers{conns: map[connection]caller{}, charged: map[MemberID]int64{}},
	}
	if cfg.UploadLimit > 0 {
		t.upload = rate.NewLimiter(rate.Limit(cfg.UploadLimit), int(min(max(cfg.UploadLimit/32, 256), 64<<10)))
	}
	t.ctx, t.stop = context.WithCancelCause(context.Background())
	t.links = newLinks(t, t.socket)
	Ping.Handle(t, func(context.Context, *Request, None) (None, error) { return None{}, nil })
	return t
}

// Self is the identity that the transport shows to others.
func (t *Transport) Self() Identity { return t.cfg.Credentials.Identity }

// Suspect reports whether the last try to reach p failed and nothing was heard
// from it since. Callers use it to try others first. It also starts a new try
// in the background, so that a peer that is back is soon cleared.
func (t *Transport) Suspect(p chord.Peer) bool { return t.links.suspect(p) }

// connections returns the open connections of both directions, with who is at their other end.
func (t *Transport) connections() map[connection]Identity {
	conns := t.callers.all()
	for _, l := range t.links.open() {
		conns[l.conn] = l.remote
	}
	return conns
}

// Readmit ends the connections of members that Admit now refuses.
func (t *Transport) Readmit() {
	for conn, id := range t.connections() {
		if id.stranger() {
			continue
		}
		if err := t.cfg.Admit(id); err != nil {
			disconnect(conn, err)
		}
	}
}

// Close tells connected peers that this one stops, and waits for all handlers.
func (t *Transport) Close() error {
	t.mu.Lock()
	t.stop(errStopping)
	t.mu.Unlock()
	for conn := range t.connections() {
		disconnect(conn, errStopping)
	}
	err := t.socket.close()
	t.running.Wait()
	return err
}

// spawn runs f in a goroutine that Close waits for. After Close it does not, and returns false.
func (t *Transport) spawn(f func()) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.running.Go(f)
	return true
}

// tlsConfig replaces the usual checks of names and dates with check, which is
// given the other side's identity once its chain has been verified.
func (c Credentials) tlsConfig(check func(Identity) error) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             []string{alpn},
		Certificates:           []tls.Certificate{{Certificate: c.chain, PrivateKey: c.key}},
		ClientAuth:             tls.RequireAnyClientCert,
		InsecureSkipVerify:     true,
		SessionTicketsDisabled: true,
		VerifyConnection: func(cs tls.ConnectionState) error {
			id, err := identifyState(cs)
			if err != nil {
				return err
			}
			return check(id)
		},
	}
}

// checkCaller lets strangers and this ring's members finish a handshake. serveConn
// checks for revocation afterwards, when it can tell the caller why it is refused.
func (t *Transport) checkCaller(id Identity) error {
	if !id.stranger() && id.Ring != t.Self().Ring {
		return ErrOtherRing
	}
	return nil
}

// checkCallee accepts an admitted member of this ring. Unless want is zero, it must be that peer.
func (t *Transport) checkCallee(want chord.ID, id Identity) error {
	switch {
	case id.Ring != t.Self().Ring:
		return ErrOtherRing
	case want != chord.ID{} && id.Peer != want:
		return fmt.Errorf("another peer, %q, is at that address", id.Name)
	}
	if err := t.cfg.Admit(id); err != nil {
		// The error is not wrapped: to a caller, ErrRevoked means that it was revoked itself.
		return errors.New("it is shut out: " + err.Error())
	}
	return nil
}

func identifyState(cs tls.ConnectionState) (Identity, error) {
	chain := make([][]byte, len(cs.PeerCertificates))
	for i, c := range cs.PeerCertificates {
		chain[i] = c.Raw
	}
	return identify(chain)
}
