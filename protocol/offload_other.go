//go:build !linux

package protocol

import "net"

func withOffload(socket net.PacketConn) net.PacketConn { return socket }
