//go:build netns && linux

// Package netns runs rings on hosts of their own, which are network
// namespaces. It needs root, ip and nft: go test -tags netns ./internal/test/netns
package netns

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
	"github.com/ringvault/ringvault/internal/test/procring"
)

// patience bounds every command and wait. A test that runs into it has found a hang.
const patience = 90 * time.Second

func TestMain(m *testing.M) { procring.Main(m) }

// network is sites joined by a router. All its links and rules are inside
// namespaces of its own, none of which has a way to the machine's network.
type network struct {
	t      *testing.T
	prefix string
	router *host
	// names is the /etc/hosts of every host.
	names string
}

// host is a namespace, with a home for the one peer that has the host's name.
type host struct {
	*network
	name, namespace, dir string
	// v4 and v6 are its addresses, at a site.
	v4, v6 string
}

// newNetwork makes sites 1 and 2. Site S is 10.77.S.0/24 and fd77:S::/64.
func newNetwork(t *testing.T) *network {
	n := &network{t: t, prefix: "rvsite-" + rand.Text()[:8] + "-", names: filepath.Join(t.TempDir(), "hosts")}
	n.resolve(nil)
	n.router = n.bareHost("router")
	n.router.forward()
	for site := 1; site <= 2; site++ {
		n.router.ip(`link add name site%[1]d up type bridge
			address add 10.77.%[1]d.1/24 dev site%[1]d
			address add fd77:%[1]d::1/64 dev site%[1]d`, site)
	}
	return n
}

func (n *network) system(stdin string, args ...string) string {
	n.t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if err != nil {
		n.t.Fatalf("%q, which needs root and the packages iproute2 and nftables: %v\n%s\n%s", args, err, stdin, out)
	}
	return string(out)
}

// resolve sets the host names that every host knows.
func (n *network) resolve(addresses map[string]string) {
	text := "127.0.0.1 localhost\n"
	for name, address := range addresses {
		text += address + " " + name + "\n"
	}
	if err := os.WriteFile(n.names, []byte(text), 0o644); err != nil {
		n.t.Fatal(err)
	}
}

func (n *network) bareHost(name string) *host {
	h := &host{network: n, name: name, namespace: n.prefix + name, dir: n.t.TempDir()}
	n.system("", "ip", "netns", "add", h.namespace)
	n.t.Cleanup(func() { n.system("", "ip", "netns", "delete", h.namespace) })
	h.shell("echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")
	h.ip("link set lo up")
	return h
}

// host adds the host with this number to a site.
func (n *network) host(name string, site, number int) *host {
	h := n.bareHost(name)
	h.v4, h.v6 = fmt.Sprintf("10.77.%d.%d", site, number), fmt.Sprintf("fd77:%d::%d", site, number)
	n.router.ip("link add name to-%s up master site%d type veth peer name eth0 netns %s", name, site, h.namespace)
	h.ip(`link set eth0 up
		address add %s/24 dev eth0
		address add %s/64 dev eth0
		route add default via 10.77.%[3]d.1
		route add default via fd77:%[3]d::1`, h.v4, h.v6, site)
	// A veth passes a whole batch of datagrams as one packet, and a rule would drop all or none of it.
	h.ip("link set eth0 gso_max_segs 1")
	return h
}

// gateway adds a NAT gateway to a site. It lets in nothing but answers.
func (n *network) gateway(name string, site int) *host {
	g := n.host(name, site, 100)
	g.forward()
	g.nft(`table ip gateway {
		chain out { type nat hook postrouting priority srcnat; oifname "eth0" masquerade random; }
		chain in { type filter hook forward priority filter; iifname "eth0" ct state != established drop; }
	}`)
	return g
}

// plugInto puts a host behind a gateway, in 192.168.SUBNET.0/24. The router has no route there.
func (h *host) plugInto(gateway *host, subnet int) {
	gateway.ip(`link add name lan up type veth peer name eth0 netns %s
		address add 192.168.%d.1/24 dev lan`, h.namespace, subnet)
	h.ip(`link set eth0 up gso_max_segs 1
		address add 192.168.%[1]d.2/24 dev eth0
		route add default via 192.168.%[1]d.1`, subnet)
}

func (h *host) unplug() { h.ip("link delete eth0") }

func (h *host) ip(lines string, args ...any) {
	h.t.Helper()
	h.system(fmt.Sprintf(lines, args...)+"\n", "ip", "-n", h.namespace, "-batch", "-")
}

func (h *host) shell(line string) string {
	h.t.Helper()
	return h.system("", "ip", "netns", "exec", h.namespace, "sh", "-ec", line)
}

func (h *host) nft(rules string) {
	h.t.Helper()
	h.system(rules+"\n", "ip", "netns", "exec", h.namespace, "nft", "-f", "-")
}

func (h *host) forward() {
	h.shell("echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding")
}

// drop discards what matches at a hook, until the function returned is called. That gives the number of packets.
func (h *host) drop(hook, match string) (end func() int) {
	h.t.Helper()
	table := "inet fault" + rand.Text()[:8]
	h.nft(fmt.Sprintf("table %s {\nchain drops { type filter hook %s priority -10; %s counter drop; }\n}", table, hook, match))
	return func() (packets int) {
		h.t.Helper()
		_, counter, _ := strings.Cut(h.shell("nft list table "+table+"; nft delete table "+table), "counter packets")
		if _, err := fmt.Sscan(counter, &packets); err != nil {
			h.t.Fatal("cannot read the counter:", err)
		}
		return packets
	}
}

// run runs a verb of the host's peer. "ip netns exec" gives it mounts of its own, so only it sees the names.
func (h *host) run(args ...string) procring.Result {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "ip", append([]string{
		"netns", "exec", h.namespace, "sh", "-ec", `mount --bind "$0" /etc/hosts; exec "$@"`, h.names, procring.Binary(h.t), h.name,
	}, args...)...)
	var stdout, stderr strings.Builder
	cmd.Dir, cmd.Stdout, cmd.Stderr = h.dir, &stdout, &stderr
	cmd.Env = append(os.Environ(), "RINGVAULT_HOME="+filepath.Join(h.dir, "home"))
	if err := cmd.Run(); err != nil {
		fmt.Fprintf(&stderr, "(%v)", err)
	}
	return procring.Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode()}
}

// says ends the test unless the verb exits with the code and prints the text. It gives standard output.
func (h *host) says(code int, text string, args ...string) string {
	h.t.Helper()
	r := h.run(args...)
	if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, text) {
		h.t.Fatalf("%s %q: exit %d, want %d and %q\n%.2000s\n%.2000s", h.name, args, r.Code, code, text, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

func (h *host) must(args ...string) string {
	h.t.Helper()
	return h.says(0, "", args...)
}

func ask[T any](h *host, args ...string) (v T) {
	h.t.Helper()
	if err := json.Unmarshal([]byte(h.must(append(args, "--json")...)), &v); err != nil {
		h.t.Fatalf("%s %q: %v", h.name, args, err)
	}
	return v
}

func (h *host) invite() string {
	h.t.Helper()
	return strings.TrimSpace(h.must("INVITE"))
}

// start runs the host's peer until the test ends.
func (h *host) start(flags ...string) client.Status {
	h.t.Helper()
	status := ask[client.Status](h, append([]string{"START", "--detach"}, flags...)...)
	h.t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := local.Kill(ctx, status); err != nil {
			h.t.Error(err)
		}
		if h.t.Failed() {
			log, err := os.ReadFile(filepath.Join(h.dir, "home", h.name, "peer.log"))
			h.t.Logf("the log of %s (%v):\n%s", h.name, err, log[max(len(log)-2000, 0):])
		}
	})
	return status
}

func (n *network) await(what string, check func() error) {
	n.t.Helper()
	start := time.Now()
	for err := check(); err != nil; err = check() {
		if time.Since(start) > patience {
			n.t.Fatalf("gave up waiting until %s: %v", what, err)
		}
		time.Sleep(250 * time.Millisecond)
	}
	n.t.Logf("%s after %.1f s", what, time.Since(start).Seconds())
}
