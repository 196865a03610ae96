package peer

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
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
		host, err = ownAddress()
	}
	return net.JoinHostPort(host, port), err
}

// ownAddress guesses at the machine's address: the first beyond its own links, IPv4 before IPv6.
func ownAddress() (string, error) {
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return "", fmt.Errorf("cannot list this machine's addresses, so give one with --advertise: %w", err)
	}
	best := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().IsGlobalUnicast() && (best.IsLoopback() || best.Is6() && prefix.Addr().Is4()) {
			best = prefix.Addr()
		}
	}
	return best.String(), nil
}
