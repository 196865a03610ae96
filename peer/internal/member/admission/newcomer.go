package admission

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

const (
	// maxAddresses bounds the peers that a newcomer tries.
	maxAddresses = 32
	// maxListers bounds the peers that a recovered member asks for its listing.
	maxListers = 8
)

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

// Listing reads a recovered member's own entry in the roster, with a request that every release answers. The first peer
// has just answered RECOVER, but may have been off when the entry last changed. So a few others get a moment too.
func (n Newcomer) Listing(ctx context.Context, credentials protocol.Credentials, peers []chord.Peer, moment time.Duration) (protocol.Listing, error) {
	t, closeIt, err := n.Dial(credentials)
	if err != nil {
		return protocol.Listing{}, err
	}
	defer closeIt()
	briefly, cancel := context.WithTimeout(ctx, moment)
	defer cancel()
	slot := protocol.Record{Kind: protocol.KindMember, Author: credentials.Member}.Slot()
	query := protocol.SlotQuery{Roster: true, Slots: []protocol.Slot{slot}}
	var newest *protocol.Record
	failure := errors.New("no peer has it")
	rpc.Each(peers[:min(len(peers), maxListers)], maxListers, func(to chord.Peer) ([]protocol.Record, error) {
		if to == peers[0] {
			return protocol.FetchRecords.Call(ctx, t, to, query)
		}
		return protocol.FetchRecords.Call(briefly, t, to, query)
	}, func(to chord.Peer, recs []protocol.Record, err error) {
		if err != nil && to == peers[0] {
			failure = err
		}
		for _, rec := range recs {
			if rec.Slot() == slot && rec.Verify() == nil && (newest == nil || rec.Supersedes(*newest)) {
				newest = &rec
			}
		}
	})
	if newest == nil {
		return protocol.Listing{}, &client.Error{Message: fmt.Sprintf("cannot recover: cannot read the member's entry in the roster: %v", failure), Hint: "name a running peer of the ring with --join HOST:PORT"}
	}
	return protocol.Unmarshal[protocol.Listing](newest.Value)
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
