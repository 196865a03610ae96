//go:build !linux

package protocol

import "net"

func withReceiveOffload(socket net.PacketConn) net.PacketConn { return socket }
