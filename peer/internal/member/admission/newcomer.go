package admission

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// maxAddresses bounds the peers that a newcomer tries.
const maxAddresses = 32

// Newcomer asks its way into a ring. It has only a member's secret.
type Newcomer struct {
	Secret [32]byte
	Timing timing.Timing
	Log    *slog.Logger
}

// Redeem spends a ticket.
func (n Newcomer) Redeem(ctx context.Context, ticket protocol.Ticket) (protocol.Admission, error) {
	a, err := n.knock(ctx, ticket.Ring, ticket.Inviter, ticket.Addresses, func(ctx context.Context, t *protocol.Transport, to chord.Peer) (protocol.Admission, error) {
		return protocol.Redeem.Call(ctx, t, to, protocol.Redemption{Secret: ticket.Secret})
	})
	hint := "ask for a new ticket with INVITE"
	if errors.Is(err, protocol.ErrUnreachable) {
		hint = "the peer that printed the ticket must be running, with its UDP port open to this machine"
	}
	if err != nil {
		return a, &client.Error{Message: "cannot join: " + err.Error(), Hint: hint}
	}
	return a, nil
}

// Recover gets a member's certificates back from any of the peers at the addresses.
func (n Newcomer) Recover(ctx context.Context, ring protocol.RingID, addresses []string) (protocol.Admission, error) {
	a, err := n.knock(ctx, ring, chord.ID{}, addresses, func(ctx context.Context, t *protocol.Transport, to chord.Peer) (protocol.Admission, error) {
		return protocol.Recover.Call(ctx, t, to, protocol.None{})
	})
	if errors.Is(err, protocol.ErrRevoked) {
		return a, &client.Error{Message: "cannot recover: " + err.Error(), Hint: "that is final: JOIN as a new member, with a ticket"}
	} else if err != nil {
		return a, &client.Error{Message: "cannot recover: " + err.Error(), Hint: "name a running peer of the ring with --join HOST:PORT"}
	}
	return a, nil
}

// knock tries all addresses at once, and takes the first admission. A refusal says more than a silence.
func (n Newcomer) knock(ctx context.Context, ring protocol.RingID, peer chord.ID, addresses []string,
	ask func(context.Context, *protocol.Transport, chord.Peer) (protocol.Admission, error),
) (admission protocol.Admission, err error) {
	key := chunker.NewKeys(n.Secret).Signing()
	credentials, err := protocol.StrangerCredentials(ring, key)
	if err != nil {
		return admission, err
	}
	t, err := dialler(credentials, n.Timing, n.Log)
	if err != nil {
		return admission, err
	}
	defer closeDialler(t, n.Log)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		protocol.Admission
		err error
	}
	addresses = addresses[:min(len(addresses), maxAddresses)]
	answers := make(chan answer)
	for _, address := range addresses {
		go func() {
			a, err := ask(ctx, t, chord.Peer{ID: peer, Addr: address})
			if err == nil {
				err = certifies(a.Chain, ring, protocol.MemberOf(key))
			}
			if err == nil && len(a.Peers) > 0 {
				a.Peers[0].Addr = address
			}
			answers <- answer{a, err}
		}()
	}
	err = fmt.Errorf("%w: no address of a peer is known", protocol.ErrUnreachable)
	for range addresses {
		switch a := <-answers; {
		case err == nil:
		case a.err == nil:
			admission, err = a.Admission, nil
			cancel()
		case silence(err):
			err = a.err
		}
	}
	return admission, err
}

func certifies(chain protocol.Chain, ring protocol.RingID, member protocol.MemberID) error {
	m, err := chain.Check()
	if err == nil && (m.Ring != ring || m.Member != member) {
		err = errors.New("the peer sent the certificate of another member or ring")
	}
	return err
}

// dialler is a transport on a port of its own, which only calls.
func dialler(credentials protocol.Credentials, t timing.Timing, log *slog.Logger) (*protocol.Transport, error) {
	socket, err := net.ListenUDP("udp", nil)
	if err != nil {
		return nil, err
	}
	return protocol.NewTransport(socket, protocol.TransportConfig{
		Credentials: credentials, Silence: t.Silence, Stall: t.Stall, Log: log,
		Admit: func(protocol.Identity) error { return nil },
		Dead:  func(chord.Peer) {},
	}), nil
}

func closeDialler(t *protocol.Transport, log *slog.Logger) {
	if err := t.Close(); err != nil {
		log.Debug("cannot close a socket", "cause", err)
	}
}
