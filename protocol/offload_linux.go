package protocol

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// offloadConn has the kernel hand over runs of datagrams as one (UDP_GRO), and
// splits them for quic-go, which does not do so itself. It embeds the socket
// so that quic-go still finds all that it needs for ECN and send offload.
// What it sends goes through a gatherer.
type offloadConn struct {
	*net.UDPConn
	batch  *ipv4.PacketConn
	gather gatherer

	// Only quic-go's one reading goroutine uses the rest.
	buffers []ipv4.Message
	unread  []ipv4.Message // the tail of buffers that has datagrams left
	offset  int            // of the next datagram in unread[0]
	segment int            // the datagram size in unread[0]
}

// withOffload wraps a UDP socket in an offloadConn. It returns any other socket
// as it is, and also one for which the kernel refuses UDP_GRO.
func withOffload(socket net.PacketConn) net.PacketConn {
	udp, ok := socket.(*net.UDPConn)
	if !ok {
		return socket
	}
	raw, err := udp.SyscallConn()
	if err != nil {
		return socket
	}
	var refused error
	if err := raw.Control(func(fd uintptr) { refused = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_GRO, 1) }); err != nil || refused != nil {
		return socket
	}
	c := &offloadConn{UDPConn: udp, batch: ipv4.NewPacketConn(udp), buffers: make([]ipv4.Message, 8)}
	c.gather.socket, c.gather.runs = udp, map[netip.AddrPort]*run{}
	for i := range c.buffers {
		c.buffers[i] = ipv4.Message{Buffers: [][]byte{make([]byte, 1<<16)}, OOB: make([]byte, 128)}
	}
	return c
}

// ReadBatch fills out with single datagrams. quic-go calls it in place of its own.
func (c *offloadConn) ReadBatch(out []ipv4.Message, flags int) (int, error) {
	for len(c.unread) == 0 {
		n, err := c.batch.ReadBatch(c.buffers, flags)
		if err != nil {
			return 0, err
		}
		c.unread, c.offset = c.buffers[:n], 0
	}
	n := 0
	for ; n < len(out) && len(c.unread) > 0; n++ {
		in := &c.unread[0]
		if c.offset == 0 {
			c.segment = cmp.Or(segmentOption(in.OOB[:in.NN], unix.UDP_GRO), in.N)
		}
		end := min(c.offset+c.segment, in.N)
		out[n].N = copy(out[n].Buffers[0], in.Buffers[0][c.offset:end])
		out[n].NN = copy(out[n].OOB, in.OOB[:in.NN])
		out[n].Addr = in.Addr
		if c.offset = end; end == in.N {
			c.unread, c.offset = c.unread[1:], 0
		}
	}
	return n, nil
}

// WriteMsgUDP is how quic-go sends.
func (c *offloadConn) WriteMsgUDP(b, oob []byte, addr *net.UDPAddr) (n, oobn int, err error) {
	return c.gather.write(b, oob, addr)
}

// segmentOption gives the size of datagrams that a control message names, or 0.
func segmentOption(oob []byte, option int32) int {
	for len(oob) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(oob)
		switch {
		case err != nil:
			return 0
		case header.Level != unix.SOL_UDP || header.Type != option:
		case len(data) == 2:
			return int(binary.NativeEndian.Uint16(data))
		case len(data) == 4:
			return int(binary.NativeEndian.Uint32(data))
		}
		oob = rest
	}
	return 0
}
