package peer

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/ringvault/ringvault/client"
)

// listen binds the peer's socket, and gives the address at which others are to reach it.
func (s *site) listen() (socket *net.UDPConn, address string, err error) {
	listen := s.settings.Listen
	switch {
	case listen != "":
	case s.settings.ClientOnly:
		listen = ":0"
	default:
		listen = "127.0.0.1:0"
	}
	want, err := net.ResolveUDPAddr("udp", listen)
	if err != nil {
		return nil, "", fmt.Errorf("cannot listen on %s: %w", listen, err)
	}
	if port := s.notebook.Read().Port; want.Port == 0 && port != 0 {
		// If the old port is taken, any other will do.
		socket, _ = net.ListenUDP("udp", &net.UDPAddr{IP: want.IP, Zone: want.Zone, Port: port})
	}
	if socket == nil {
		socket, err = net.ListenUDP("udp", want)
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, "", &client.Error{Message: fmt.Sprintf("cannot listen on %s: the UDP port is in use", listen), Hint: "choose another with --listen"}
	}
	if err != nil {
		return nil, "", fmt.Errorf("cannot listen on %s: %w", listen, err)
	}
	if address, err = s.advertised(listen, socket.LocalAddr().(*net.UDPAddr)); err != nil {
		return nil, "", errors.Join(err, socket.Close())
	}
	return socket, address, nil
}

func (s *site) advertised(listen string, bound *net.UDPAddr) (string, error) {
	port := strconv.Itoa(bound.Port)
	if s.settings.ClientOnly {
		return "", nil
	}
	if given := s.settings.Advertise; given != "" {
		if _, _, err := net.SplitHostPort(given); err == nil {
			return given, nil
		}
		return net.JoinHostPort(strings.Trim(given, "[]"), port), nil
	}
	host, _, err := net.SplitHostPort(listen)
	if err == nil && bound.IP.IsUnspecified() {
		host, err = ownAddress(s.notebook.Read().Address)
	}
	return net.JoinHostPort(host, port), err
}

// ownAddress guesses at the machine's address: the first beyond its own links, IPv4 before IPv6.
// The one it had before stays while the machine has it, or has none yet, as early in a boot.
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
