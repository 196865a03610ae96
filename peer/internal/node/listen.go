package node

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/protocol"
)

// listen binds the peer's socket, and gives the address at which others are to reach it.
func (n *node) listen() (socket net.PacketConn, address string, err error) {
	listen := n.settings.Listen
	switch {
	case listen != "":
	case n.settings.ClientOnly:
		listen = ":0"
	default:
		listen = "127.0.0.1:0"
	}
	want, err := net.ResolveUDPAddr("udp", listen)
	if err != nil {
		return nil, "", fmt.Errorf("cannot listen on %s: %w", listen, err)
	}
	if port := n.memory.Read().Port; want.Port == 0 && port != 0 {
		socket, err = n.cfg.ListenUDP(&net.UDPAddr{IP: want.IP, Zone: want.Zone, Port: port})
	}
	// If the old port is taken, any other will do.
	if socket == nil || err != nil {
		socket, err = n.cfg.ListenUDP(want)
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, "", &client.Error{Message: fmt.Sprintf("cannot listen on %s: the UDP port is in use", listen), Hint: "choose another with --listen"}
	}
	if err != nil {
		return nil, "", fmt.Errorf("cannot listen on %s: %w", listen, err)
	}
	if address, err = n.advertised(listen, socket.LocalAddr().(*net.UDPAddr)); err != nil {
		return nil, "", errors.Join(err, socket.Close())
	}
	return socket, address, nil
}

func portOf(socket net.PacketConn) int { return socket.LocalAddr().(*net.UDPAddr).Port }

// dial implements admission.Dial.
func (n *node) dial(credentials protocol.Credentials) (*protocol.Transport, func(), error) {
	socket, err := n.cfg.ListenUDP(nil)
	if err != nil {
		return nil, nil, err
	}
	t := protocol.NewTransport(socket, protocol.TransportConfig{
		Credentials: credentials, Silence: n.cfg.Timing.Silence, Stall: n.cfg.Timing.Stall, Log: n.log,
		Admit: func(protocol.Identity) error { return nil },
		Dead:  func(chord.Peer) {},
	})
	return t, func() {
		if err := t.Close(); err != nil {
			n.log.Debug("cannot close a socket", "cause", err)
		}
	}, nil
}

func (n *node) advertised(listen string, bound *net.UDPAddr) (string, error) {
	port := strconv.Itoa(bound.Port)
	if n.settings.ClientOnly {
		return "", nil
	}
	if given := n.settings.Advertise; given != "" {
		if _, _, err := net.SplitHostPort(given); err == nil {
			return given, nil
		}
		return net.JoinHostPort(strings.Trim(given, "[]"), port), nil
	}
	host, _, err := net.SplitHostPort(listen)
	if err == nil && bound.IP.IsUnspecified() {
		host, err = ownAddress(n.memory.Read().Address)
	}
	return net.JoinHostPort(host, port), err
}

// ownAddress guesses the machine's address: the first global unicast one, IPv4 before IPv6. It keeps the address used
// before if the machine still has that, or has none yet, as early in a boot.
func ownAddress(before string) (string, error) {
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return "", fmt.Errorf("cannot list this machine's addresses, so give one with --advertise: %w", err)
	}
	var own []netip.Addr
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			own = append(own, prefix.Addr())
		}
	}
	if old, err := netip.ParseAddrPort(before); err == nil && (len(own) == 0 || slices.Contains(own, old.Addr())) {
		return old.Addr().String(), nil
	}
	if len(own) == 0 {
		return "127.0.0.1", nil
	}
	return own[max(slices.IndexFunc(own, netip.Addr.Is4), 0)].String(), nil
}
