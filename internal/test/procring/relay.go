package procring

import (
	"net"
	"net/netip"
	"sync"
)

// Network stands between peers, to cut them apart.
// Each peer advertises a relay, which passes datagrams on to it.
type Network struct {
	r       *Ring
	running sync.WaitGroup

	mu      sync.Mutex // guards the fields below
	sockets []*net.UDPConn
	closed  bool
	// names has the peer that listens, and so also dials, on each port.
	names map[uint16]string
	apart map[string]bool
}

// Network returns a network with no peers yet.
func (r *Ring) Network() *Network {
	n := &Network{r: r, names: map[uint16]string{}}
	r.t.Cleanup(func() {
		n.mu.Lock()
		n.closed = true
		for _, s := range n.sockets {
			_ = s.Close() // only to end its reader
		}
		n.mu.Unlock()
		n.running.Wait()
	})
	return n
}

// Start starts a new peer behind a relay.
func (n *Network) Start(name string, flags ...string) {
	n.r.t.Helper()
	front := n.listen()
	var peer netip.AddrPort
	// The port is found free and then given up, so it is taken on a loopback address that nothing else uses.
	probe, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)})
	if err == nil {
		peer = probe.LocalAddr().(*net.UDPAddr).AddrPort()
		err = probe.Close()
	}
	if err != nil || front == nil {
		n.r.t.Fatal("cannot set up a relay:", err)
	}
	n.mu.Lock()
	n.names[peer.Port()] = name
	n.mu.Unlock()
	backs := map[netip.AddrPort]*net.UDPConn{}
	n.pump(front, func(caller netip.AddrPort, datagram []byte) {
		if backs[caller] == nil {
			if backs[caller] = n.listen(); backs[caller] == nil {
				return
			}
			n.pump(backs[caller], func(_ netip.AddrPort, answer []byte) { n.pass(front, peer, caller, answer) })
		}
		n.pass(backs[caller], caller, peer, datagram)
	})
	n.r.Start(name, append(flags, "--listen", peer.String(), "--advertise", front.LocalAddr().String())...)
}

// Cut drops all traffic between the named peers and the others. With no names, it ends the cut.
func (n *Network) Cut(names ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.apart = map[string]bool{}
	for _, name := range names {
		n.apart[name] = true
	}
}

func (n *Network) listen() *net.UDPConn {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return nil
	}
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err == nil {
		n.sockets = append(n.sockets, socket)
		err = socket.SetReadBuffer(4 << 20)
	}
	if err != nil {
		n.r.t.Error(err)
	}
	return socket
}

func (n *Network) pump(socket *net.UDPConn, each func(from netip.AddrPort, datagram []byte)) {
	n.running.Go(func() {
		buf := make([]byte, 2048)
		for {
			size, from, err := socket.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			each(from, buf[:size])
		}
	})
}

func (n *Network) pass(through *net.UDPConn, from, to netip.AddrPort, datagram []byte) {
	n.mu.Lock()
	cut := n.apart[n.names[from.Port()]] != n.apart[n.names[to.Port()]]
	n.mu.Unlock()
	if !cut {
		_, _ = through.WriteToUDPAddrPort(datagram, to) // a datagram may be lost
	}
}
