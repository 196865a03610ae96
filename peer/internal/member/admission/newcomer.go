package admission

import (
	"context"
	"errors"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// maxAddresses bounds the peers that a newcomer tries.
const maxAddresses = 32

// Newcomer asks a ring's peers for admission, by ticket or by kit. It has a member's secret, but no certificate yet.
type Newcomer struct {
	Secret [32]byte
	Dial   Dial
}

// Redeem spends a ticket.
func (n Newcomer) Redeem(ctx context.Context, ticket protocol.Ticket) (protocol.Admission, error) {
	a, err := n.askAny(ctx, ticket.Ring, ticket.Inviter, ticket.Addresses, func(ctx context.Context, t *protocol.Transport, to chord.Peer) (protocol.Admission, error) {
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
	a, err := n.askAny(ctx, ring, chord.ID{}, addresses, func(ctx context.Context, t *protocol.Transport, to chord.Peer) (protocol.Admission, error) {
		return protocol.Recover.Call(ctx, t, to, protocol.None{})
	})
	if errors.Is(err, protocol.ErrRevoked) {
		return a, &client.Error{Message: "cannot recover: " + err.Error(), Hint: "that is final: JOIN as a new member, with a ticket"}
	} else if err != nil {
		return a, &client.Error{Message: "cannot recover: " + err.Error(), Hint: "name a running peer of the ring with --join HOST:PORT"}
	}
	return a, nil
}

// askAny tries all addresses at once, and takes the first admission.
func (n Newcomer) askAny(ctx context.Context, ring protocol.RingID, peer chord.ID, addresses []string,
	ask func(context.Context, *protocol.Transport, chord.Peer) (protocol.Admission, error),
) (admission protocol.Admission, err error) {
	key := chunker.NewKeys(n.Secret).Signing()
	credentials, err := protocol.StrangerCredentials(ring, key)
	if err != nil {
		return admission, err
	}
	t, closeIt, err := n.Dial(credentials)
	if err != nil {
		return admission, err
	}
	defer closeIt()
	var peers []chord.Peer
	for _, address := range addresses[:min(len(addresses), maxAddresses)] {
		peers = append(peers, chord.Peer{ID: peer, Addr: address})
	}
	return rpc.First(ctx, peers, func(ctx context.Context, to chord.Peer) (protocol.Admission, error) {
		a, err := ask(ctx, t, to)
		if err == nil {
			err = certifies(a.Chain, ring, protocol.MemberOf(key))
		}
		if err == nil && len(a.Peers) > 0 {
			a.Peers[0].Addr = to.Addr
		}
		return a, err
	})
}

func certifies(chain protocol.Chain, ring protocol.RingID, member protocol.MemberID) error {
	m, err := chain.Check()
	if err == nil && (m.Ring != ring || m.Member != member) {
		err = errors.New("the peer sent the certificate of another member or ring")
	}
	return err
}
