// Package memnet is a simulated UDP network, for tests that run QUIC under testing/synctest.
package memnet

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quic-go/quic-go/testutils/simnet"
)

// latency is the time that a packet takes from any host to any other.
const latency = time.Millisecond

// Network carries packets between the sockets of simulated hosts. The zero
// value has no hosts. It is safe for concurrent use.
type Network struct {
	// bytes counts what was delivered.
	bytes atomic.Int64

	mu      sync.Mutex // guards the fields below, and those of every host
	sockets map[netip.AddrPort]*socket
	hosts   []*Host
}

// Host is one machine. Hosts reach each other while both are plugged in and on the same side of a cut.
type Host struct {
	IP               netip.Addr
	ports            uint16
	apart, unplugged bool
}

// NewHost takes addresses from the range that RFC 2544 sets aside for tests.
func (n *Network) NewHost() *Host {
	n.mu.Lock()
	defer n.mu.Unlock()
	number := len(n.hosts) + 1
	n.hosts = append(n.hosts, &Host{IP: netip.AddrFrom4([4]byte{198, 18, byte(number >> 8), byte(number)})})
	return n.hosts[number-1]
}

// Plug connects a host to the network, as it is at first.
func (n *Network) Plug(h *Host) { n.change(func() { h.unplugged = false }) }

// Unplug drops all packets from and to a host.
func (n *Network) Unplug(h *Host) { n.change(func() { h.unplugged = true }) }

// Cut drops all packets between the given hosts and the others. With no hosts, it ends the cut.
func (n *Network) Cut(apart ...*Host) {
	n.change(func() {
		for _, h := range n.hosts {
			h.apart = slices.Contains(apart, h)
		}
	})
}

// Traffic counts the bytes that the network has delivered.
func (n *Network) Traffic() int64 { return n.bytes.Load() }

func (n *Network) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

// socket receives through a link, which delays the packets. It sends without
// one, so that its last packets are not lost when it closes.
type socket struct {
	*simnet.SimConn
	link    *simnet.SimulatedLink
	host    *Host
	network *Network
}

// Listen opens a socket on a host, whatever IP address is asked for.
func (n *Network) Listen(h *Host, want *net.UDPAddr) (net.PacketConn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	h.ports++
	address := netip.AddrPortFrom(h.IP, 1<<15|h.ports)
	if want != nil && want.Port != 0 {
		address = netip.AddrPortFrom(h.IP, uint16(want.Port))
	}
	if n.sockets[address] != nil {
		return nil, syscall.EADDRINUSE
	}
	s := &socket{host: h, network: n, link: &simnet.SimulatedLink{Latency: latency, DownlinkSettings: simnet.LinkSettings{MTU: 1500}}}
	s.SimConn = simnet.NewBlockingSimConn(net.UDPAddrFromAddrPort(address), s)
	s.link.Start()
	if n.sockets == nil {
		n.sockets = map[netip.AddrPort]*socket{}
	}
	n.sockets[address] = s
	return s, nil
}

// AddNode implements simnet.Router.
func (s *socket) AddNode(address net.Addr, conn simnet.PacketReceiver) { s.link.AddNode(address, conn) }

// SendPacket implements simnet.Router. Like UDP, it says nothing of a packet that is lost.
func (s *socket) SendPacket(p simnet.Packet) error {
	n, address := s.network, p.To.(*net.UDPAddr).AddrPort()
	n.mu.Lock()
	defer n.mu.Unlock()
	if to := n.sockets[netip.AddrPortFrom(address.Addr().Unmap(), address.Port())]; to != nil && !to.host.unplugged && !s.host.unplugged && to.host.apart == s.host.apart {
		n.bytes.Add(int64(len(p.Data)))
		to.link.RecvPacket(p)
	}
	return nil
}

// Close frees the port.
func (s *socket) Close() error {
	s.network.change(func() { delete(s.network.sockets, s.LocalAddr().(*net.UDPAddr).AddrPort()) })
	return errors.Join(s.SimConn.Close(), s.link.Close())
}
