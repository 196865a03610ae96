package protocol

import (
	"bytes"
	"net"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/quic-go/quic-go"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

var _ quic.OOBCapablePacketConn = (*offloadConn)(nil)

// segmenting is the control message that has the kernel send one write as datagrams of a size.
func segmenting(size uint16) []byte {
	oob := make([]byte, unix.CmsgSpace(2))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&oob[0]))
	header.Level, header.Type = unix.SOL_UDP, unix.UDP_SEGMENT
	header.SetLen(unix.CmsgLen(2))
	*(*uint16)(unsafe.Pointer(&oob[unix.CmsgLen(0)])) = size
	return oob
}

func TestOffloadSplitsRunsOfDatagrams(t *testing.T) {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)
	defer func() { check(t, socket.Close()) }()
	check(t, socket.SetDeadline(time.Now().Add(time.Minute)))
	conn, ok := withOffload(socket).(*offloadConn)
	if !ok {
		t.Fatal("the kernel refuses UDP_GRO")
	}
	var want [][]byte
	for i, run := range []struct{ total, segment int }{{10_500, 1000}, {7, 1200}, {2400, 1200}, {0, 1200}, {1452, 1452}} {
		b := noise(byte(i), run.total)
		_, _, err := socket.WriteMsgUDP(b, segmenting(uint16(run.segment)), socket.LocalAddr().(*net.UDPAddr))
		check(t, err)
		if want = slices.AppendSeq(want, slices.Chunk(b, run.segment)); len(b) == 0 {
			want = append(want, b)
		}
	}
	out := make([]ipv4.Message, 4)
	for i := range out {
		out[i] = ipv4.Message{Buffers: [][]byte{make([]byte, 1452)}, OOB: make([]byte, 128)}
	}
	for len(want) > 0 {
		n, err := conn.ReadBatch(out, 0)
		check(t, err)
		for _, m := range out[:n] {
			if !bytes.Equal(m.Buffers[0][:m.N], want[0]) || m.Addr.String() != socket.LocalAddr().String() {
				t.Fatalf("got %d bytes from %s, want a datagram of %d", m.N, m.Addr, len(want[0]))
			}
			want = want[1:]
		}
	}
}

func TestGatheredBatchesArriveAsTheyWereSent(t *testing.T) {
	var conns [2]*offloadConn
	for i := range conns {
		socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		check(t, err)
		defer func() { check(t, socket.Close()) }()
		check(t, socket.SetDeadline(time.Now().Add(time.Minute)))
		conns[i] = withOffload(socket).(*offloadConn)
	}
	type batch struct{ total, segment int }
	full := batch{14 * 1452, 1452}
	out := []ipv4.Message{{Buffers: [][]byte{make([]byte, 1452)}, OOB: make([]byte, 128)}}
	for _, batches := range [][]batch{
		{full}, // nothing follows, so only the timer sends it
		{full, full, full, full},
		{full, {2000, 1452}, full},
		{full, {13*1452 + 1000, 1452}, full},
		{full, {17 * 1200, 1200}, {40, 1452}},
	} {
		var want [][]byte
		for i, b := range batches {
			data := noise(byte(i), b.total)
			want = slices.AppendSeq(want, slices.Chunk(bytes.Clone(data), b.segment))
			_, _, err := conns[0].WriteMsgUDP(data, segmenting(uint16(b.segment)), conns[1].LocalAddr().(*net.UDPAddr))
			check(t, err)
			clear(data) // quic-go uses its buffer again
		}
		for i, datagram := range want {
			_, err := conns[1].ReadBatch(out, 0)
			check(t, err)
			if !bytes.Equal(out[0].Buffers[0][:out[0].N], datagram) {
				t.Fatalf("datagram %d of %v came with %d bytes that differ from its %d", i, batches, out[0].N, len(datagram))
			}
		}
	}
}

func TestFailureOfAGatheredSendReachesTheNextCaller(t *testing.T) {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)
	conn := withOffload(socket).(*offloadConn)
	check(t, socket.Close())
	// The third batch at the latest fills a run and has it sent.
	for range 4 {
		if _, _, err = conn.WriteMsgUDP(make([]byte, 14*1452), segmenting(1452), socket.LocalAddr().(*net.UDPAddr)); err != nil {
			return
		}
	}
	t.Error("every write to a closed socket succeeded")
}
