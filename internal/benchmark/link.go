//go:build linux

package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// uplinkRate is in bits a second.
const uplinkRate = 100_000_000

var linkHosts = [2]string{owner: "10.78.0.1", holder: "10.78.0.2"}

// link joins two network namespaces of its own. tc caps what the owner sends.
// The delay is made here, between two TUN devices, since not every kernel has netem.
type link struct {
	namespaces [2]string
	// sent counts the owner's bytes.
	sent atomic.Int64

	devices    [2]*os.File
	forwarding sync.WaitGroup
}

func newLink(roundTrip time.Duration) (_ *link, err error) {
	l := new(link)
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("a capped link needs root and iproute2: %w", err), l.close())
		}
	}()
	for s, host := range linkHosts {
		name := "rvbench" + rand.Text()[:8]
		if err := runCommands("ip netns add " + name); err != nil {
			return nil, err
		}
		l.namespaces[s] = name
		if l.devices[s], err = openTun(name); err != nil {
			return nil, err
		}
		err = runCommands("ip link set "+name+" netns "+name, "ip -n "+name+" link set lo up",
			fmt.Sprintf("ip -n %s address add %s/24 dev %[1]s", name, host), fmt.Sprintf("ip -n %s link set %[1]s txqueuelen 4096 up", name))
		if err != nil {
			return nil, err
		}
	}
	if err := runCommands(fmt.Sprintf("tc -n %s qdisc add dev %[1]s root tbf rate %dbit burst 64kb latency 50ms", l.namespaces[owner], uplinkRate)); err != nil {
		return nil, err
	}
	l.forward(l.devices[owner], l.devices[holder], roundTrip/2, &l.sent)
	l.forward(l.devices[holder], l.devices[owner], roundTrip/2, new(atomic.Int64))
	return l, nil
}

func runCommands(lines ...string) error {
	for _, line := range lines {
		words := strings.Fields(line)
		if _, err := output(exec.Command(words[0], words[1:]...)); err != nil {
			return err
		}
	}
	return nil
}

func openTun(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("/dev/net/tun: %w", err)
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), name), nil
}

// forward passes packets on after a delay, until from is closed.
func (l *link) forward(from, to *os.File, delay time.Duration, count *atomic.Int64) {
	type packet struct {
		due   time.Time
		bytes []byte
	}
	queue := make(chan packet, 4096)
	l.forwarding.Go(func() {
		defer close(queue)
		for {
			buf := make([]byte, 1500)
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			count.Add(int64(n))
			queue <- packet{time.Now().Add(delay), buf[:n]}
		}
	})
	l.forwarding.Go(func() {
		for p := range queue {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.bytes) // a packet that the kernel refuses is a lost one
		}
	})
}

func (l *link) close() (err error) {
	for s, name := range l.namespaces {
		if l.devices[s] != nil {
			err = errors.Join(err, l.devices[s].Close())
		}
		if name != "" {
			err = errors.Join(err, runCommands("ip netns delete "+name))
		}
	}
	l.forwarding.Wait()
	return err
}
