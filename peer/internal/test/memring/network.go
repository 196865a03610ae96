package memring

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quic-go/quic-go/testutils/simnet"
)

// latency is the time that a packet takes from any host to any other.
const latency = time.Millisecond

// network carries packets between the sockets of simulated hosts. It is safe
// for concurrent use.
type network struct {
	// bytes counts what was delivered.
	bytes atomic.Int64

	mu      sync.Mutex // guards the fields below, and those of every host
	sockets map[netip.AddrPort]*socket
	hosts   int
}

// host is one machine. Hosts reach each other while both are plugged in and on the same side of a cut.
type host struct {
	ip               netip.Addr
	ports            uint16
	apart, unplugged bool
}

// newHost takes addresses from the range that RFC 2544 sets aside for tests.
func (n *network) newHost() *host {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hosts++
	return &host{ip: netip.AddrFrom4([4]byte{198, 18, byte(n.hosts >> 8), byte(n.hosts)})}
}

func (n *network) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

// socket receives through a link, which delays the packets. It sends without
// one, so that its last packets are not lost when it closes.
type socket struct {
	*simnet.SimConn
	link    *simnet.SimulatedLink
	host    *host
	network *network
}

// listen opens a socket on a host, whatever IP address is asked for.
func (n *network) listen(h *host, want *net.UDPAddr) (net.PacketConn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	h.ports++
	address := netip.AddrPortFrom(h.ip, 1<<15|h.ports)
	if want != nil && want.Port != 0 {
		address = netip.AddrPortFrom(h.ip, uint16(want.Port))
	}
	if n.sockets[address] != nil {
		return nil, syscall.EADDRINUSE
	}
	s := &socket{host: h, network: n, link: &simnet.SimulatedLink{Latency: latency, DownlinkSettings: simnet.LinkSettings{MTU: 1500}}}
	s.SimConn = simnet.NewBlockingSimConn(net.UDPAddrFromAddrPort(address), s)
	s.link.Start()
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
