package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/identity"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/protocol"
)

// recoverByKit gets a member's certificates from the ring, and the settings that its listing shows.
func (n *node) recoverByKit(ctx context.Context, siblings []Sibling) (id identity.Identity, peers []chord.Peer, restored settings.Overrides, err error) {
	kit, err := protocol.ParseKit(n.cfg.Entry.Kit)
	if err != nil {
		return id, nil, restored, err
	}
	addresses, err := n.recoveryAddresses(kit, siblings)
	if err != nil {
		return id, nil, restored, err
	}
	newcomer := admission.Newcomer{Secret: kit.Secret, Dial: n.dial}
	a, err := newcomer.Recover(ctx, kit.Ring, addresses)
	if err != nil {
		return id, nil, restored, err
	}
	if id, err = identity.Admitted(kit.Secret, a, n.cfg.Random); err != nil {
		return id, nil, restored, err
	}
	id.Entry = proofOf(kit.Secret[:])
	credentials, err := id.Credentials(n.name)
	if err != nil {
		return id, nil, restored, err
	}
	listing, err := newcomer.Listing(ctx, credentials, a.Peers, n.cfg.Timing.StatusWait)
	if err != nil {
		return id, nil, restored, err
	}
	restored, n.recovery = restoredSettings(listing, n.settings, n.cfg.Overrides)
	n.log.Info("recovered a member", "was", listing.Name, "settings", n.recovery)
	return id, a.Peers, restored, nil
}

func (n *node) recoveryAddresses(kit protocol.Kit, siblings []Sibling) (addresses []string, err error) {
	if _, _, err := net.SplitHostPort(n.cfg.Entry.Join); err == nil {
		addresses = append(addresses, n.cfg.Entry.Join)
	} else if ticket, err := protocol.ParseTicket(n.cfg.Entry.Join); err == nil {
		addresses = ticket.Addresses
	} else if n.cfg.Entry.Join != "" && !slices.ContainsFunc(siblings, func(p Sibling) bool { return p.Name == n.cfg.Entry.Join }) {
		return nil, errors.New("with a kit, --join takes HOST:PORT or the name of a running peer of this home")
	}
	for _, p := range addressesIn(kit.Ring, siblings[:min(len(siblings), 16)]) {
		addresses = append(addresses, p.Addr)
	}
	return slices.Compact(append(addresses, kit.Addresses...)), nil
}

// restoredSettings gives the settings that a recovered peer takes from its member's listing: those that the user has
// chosen neither by a flag nor in the settings file. The notice tells the user of all but the role and the zone.
func restoredSettings(was protocol.Listing, now settings.Settings, flags settings.Overrides) (restored settings.Overrides, notice string) {
	if flags.ClientOnly == nil && was.ClientOnly {
		restored.ClientOnly = new(true)
	}
	if flags.Zone == nil && now.Zone == "" && was.Zone != "" {
		restored.Zone = &was.Zone
	}
	capacityOpen := flags.Capacity == nil && now.Capacity == client.Unlimited
	if capacityOpen && was.Capacity != nil && *was.Capacity >= 0 {
		restored.Capacity = new(client.Size(*was.Capacity))
	}
	if now.With(restored).ClientOnly {
		return restored, "the ring does not keep --web or --limit-upload, so give those again if the member had them"
	}
	var sentences []string
	switch {
	case restored.Capacity != nil:
		sentences = append(sentences, fmt.Sprintf("it lends %v, as before", *restored.Capacity))
	case capacityOpen && was.Capacity == nil:
		sentences = append(sentences, "the ring does not know how much the member lent, so it now lends without limit, until RECLAIM SIZE sets one")
	}
	// On loopback, which is the default, a holder could not reach a ring on other machines.
	if _, port, err := net.SplitHostPort(was.Peer.Addr); err == nil && flags.Listen == nil && now.Listen == "" && !admission.Loopback(was.Peer.Addr) {
		restored.Listen = new(":" + port)
		sentences = append(sentences, fmt.Sprintf("it listens on UDP port %s, since the member was at %s", port, was.Peer.Addr))
	}
	sentences = append(sentences, "the ring does not keep --advertise, --web, --limit-upload, --reserve or --repair-after, so give those again if the member had them")
	return restored, strings.Join(sentences, "; ")
}
