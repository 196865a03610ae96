// Package inspect lets an operator look into the ring: its members, routes and tables.
package inspect

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

const maxAsked = 64

// Config sets up an Inspector.
type Config struct {
	Self       protocol.Holder
	ClientOnly bool
	Roster     *roster.Roster
	Table      *overlay.Table
	Router     *overlay.Router
	Endpoint   *rpc.Endpoint
	// Space gives what this peer lends, and how much of it is used.
	Space  func() protocol.Space
	Timing timing.Timing
}

// Inspector serves LOOKUP, DUMP, PING and MEMBERS. It asks the peers themselves, changes nothing and has no state, so
// it is safe for concurrent use.
type Inspector struct{ cfg Config }

// New does no I/O.
func New(cfg Config) *Inspector { return &Inspector{cfg} }

// Describe answers DESCRIBE.
func (in *Inspector) Describe(context.Context, protocol.Identity, protocol.None) (protocol.Description, error) {
	view := in.cfg.Table.View()
	d := protocol.Description{Holder: in.cfg.Self, Predecessor: view.Predecessor, Successors: view.Successors, Space: in.cfg.Space()}
	for _, f := range view.Fingers {
		if last := len(d.Fingers) - 1; last >= 0 && d.Fingers[last].Peer == f.Peer {
			d.Fingers[last].End = f.End
		} else {
			d.Fingers = append(d.Fingers, protocol.Finger{Start: f.Start, End: f.End, Peer: f.Peer})
		}
	}
	return d, nil
}

// Named gives a peer with its member's name.
func (in *Inspector) Named(p chord.Peer) client.Peer {
	return client.Peer{Name: in.cfg.Roster.Name(p.ID), ID: client.ID(p.ID), Address: p.Addr}
}

func (in *Inspector) allNamed(peers []chord.Peer) []client.Peer {
	named := make([]client.Peer, len(peers))
	for i, p := range peers {
		named[i] = in.Named(p)
	}
	return named
}

// ringKey reads 64 hexadecimal digits as a ring key, and hashes any other text.
func ringKey(key client.Path) (id chord.ID) {
	if id.UnmarshalText([]byte(key)) != nil {
		return sha256.Sum256([]byte(key))
	}
	return id
}

// Lookup finds a key's responsible peer, and the route to it.
func (in *Inspector) Lookup(ctx context.Context, req client.LookupRequest) (client.LookupResult, error) {
	key := ringKey(req.Key)
	var arc protocol.Arc
	var err error
	if req.Iterative {
		arc.Path, err = in.cfg.Router.LookupIteratively(ctx, key)
	} else {
		arc, err = in.cfg.Router.Lookup(ctx, key)
	}
	if err == nil && len(arc.Path) == 0 {
		err = overlay.ErrNoRoute
	}
	if err != nil {
		return client.LookupResult{}, fmt.Errorf("cannot look up %s: %w", req.Key, err)
	}
	route := in.allNamed(arc.Path)
	return client.LookupResult{Key: client.ID(key), Peer: route[len(route)-1], Hops: len(route) - 1, Route: route}, nil
}

// Find gives the member that has the name, or else the one whose ID or peer ID begins with it.
func (in *Inspector) Find(name string) (roster.Member, error) {
	all := in.cfg.Roster.Members()
	filter := func(members []roster.Member, keep func(roster.Member) bool) []roster.Member {
		return slices.DeleteFunc(slices.Clone(members), func(m roster.Member) bool { return !keep(m) })
	}
	matches := filter(all, func(m roster.Member) bool { return m.Name == name })
	if len(matches) == 0 && len(name) >= 4 {
		prefix := strings.ToLower(name)
		matches = filter(all, func(m roster.Member) bool {
			return strings.HasPrefix(m.Member.String(), prefix) || strings.HasPrefix(m.Peer.ID.String(), prefix)
		})
	}
	if present := filter(matches, func(m roster.Member) bool { return !m.Revoked && !m.Left }); len(present) > 0 {
		matches = present
	}
	switch len(matches) {
	case 0:
		return roster.Member{}, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("the ring has no member %q", name), Hint: "MEMBERS lists them"}
	case 1:
		return matches[0], nil
	}
	return roster.Member{}, &client.Error{Code: client.Usage, Message: fmt.Sprintf("%d members go by %q", len(matches), name), Hint: "name it by its ID, which MEMBERS shows"}
}

// target resolves an address or a member's name to a peer.
func (in *Inspector) target(text string) (chord.Peer, error) {
	if _, _, err := net.SplitHostPort(text); err == nil {
		return chord.Peer{Addr: text}, nil
	}
	m, err := in.Find(text)
	if err == nil && m.ClientOnly {
		err = fmt.Errorf("%q is client-only, and has no open port", text)
	}
	return m.Peer, err
}

// Ping times a round trip. It makes two and reports the second, so that the handshake is not counted.
func (in *Inspector) Ping(ctx context.Context, target string) (result client.PingResult, err error) {
	to, err := in.target(target)
	for i := 0; i < 2 && err == nil; i++ {
		start := time.Now()
		var reply protocol.Reply[protocol.None]
		reply, err = rpc.Ask(ctx, in.cfg.Endpoint, protocol.Ping, to, protocol.None{})
		result = client.PingResult{Peer: client.Peer{Name: reply.From.Name, ID: client.ID(reply.From.Peer), Address: to.Addr}, RoundTrip: time.Since(start)}
	}
	return result, err
}

// Public describes a member as far as the roster does.
func Public(m roster.Member) client.Member {
	public := client.Member{
		ID: client.ID(m.Member), Name: m.Name, Peer: client.ID(m.Peer.ID), Address: m.Peer.Addr,
		Zone: m.Zone, Admin: m.Admin, ClientOnly: m.ClientOnly, Status: "down",
	}
	switch {
	case m.Revoked:
		public.Status = "revoked"
	case m.Left:
		public.Status = "left"
	case m.ClientOnly:
		public.Status = "client"
	}
	return public
}

// Members lists the roster in ring order, and asks each peer whether it is up.
func (in *Inspector) Members(ctx context.Context) (client.MembersResult, error) {
	all := in.cfg.Roster.Members()
	members := make([]client.Member, len(all))
	var asking errgroup.Group
	asking.SetLimit(maxAsked)
	for i, m := range all {
		asking.Go(func() error {
			members[i] = in.ask(ctx, m)
			return context.Cause(ctx)
		})
	}
	return client.MembersResult{Members: members}, asking.Wait()
}

// Member gives one line of Members.
func (in *Inspector) Member(ctx context.Context, id protocol.MemberID) client.Member {
	m, _ := in.cfg.Roster.Member(id)
	return in.ask(ctx, m)
}

func (in *Inspector) ask(ctx context.Context, m roster.Member) client.Member {
	public := Public(m)
	if !m.Holds() {
		return public
	}
	timeout := in.cfg.Timing.Silence
	if in.cfg.Endpoint.Suspect(m.Peer) {
		timeout = in.cfg.Timing.StatusWait
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if d, err := rpc.Call(ctx, in.cfg.Endpoint, protocol.Describe, m.Peer, protocol.None{}); err == nil {
		if public.Status, public.Used = "up", d.Space.Used; d.Space.Capacity >= 0 {
			public.Capacity = &d.Space.Capacity
		}
	}
	return public
}
