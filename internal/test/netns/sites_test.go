//go:build netns && linux

package netns

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/test/rig"
)

// backUp backs up a new file, and gives its content.
func (h *host) backUp(name, degree string, size int) string {
	h.t.Helper()
	data, start := rig.Random(uint64(size), size), time.Now()
	if err := os.WriteFile(filepath.Join(h.dir, name), data, 0o644); err != nil {
		h.t.Fatal(err)
	}
	h.must("BACKUP", name, degree)
	h.t.Logf("%s backed up %d bytes at degree %s in %.1f s", h.name, size, degree, time.Since(start).Seconds())
	return string(data)
}

func (h *host) restores(name, want string) {
	h.t.Helper()
	start := time.Now()
	if got := h.must("RESTORE", name, "-"); got != want {
		h.t.Fatalf("%s came back with %d bytes that differ from its %d", name, len(got), len(want))
	}
	h.t.Logf("%s restored %s in %.1f s", h.name, name, time.Since(start).Seconds())
}

// awaitRing waits until the hosts' peers, and no others, follow each other.
func (n *network) awaitRing(hosts ...*host) {
	n.t.Helper()
	n.await(fmt.Sprintf("%d peers are one ring", len(hosts)), func() error {
		for _, h := range hosts {
			if table := ask[client.DumpResult](h, "DUMP").Peers[0]; table.Predecessor == nil || len(table.Successors) != len(hosts)-1 {
				return fmt.Errorf("%s has the predecessor %v and the successors %v", h.name, table.Predecessor, table.Successors)
			}
		}
		return nil
	})
}

func (h *host) verified() error {
	if r := h.run("VERIFY", "--read-data"); r.Code != 0 {
		return errors.New(r.Stdout + r.Stderr)
	}
	return nil
}

func TestClientBehindNATRestoresAfterTheLossOfAZone(t *testing.T) {
	for lost, zone := range map[int]string{1: "north", 2: "south"} {
		t.Run(zone, func(t *testing.T) {
			t.Parallel()
			loseZone(newNetwork(t), lost)
		})
	}
}

// loseZone has three hosts at site 1, the founder among them, and two at site 2. The laptop is at the site that stays.
func loseZone(n *network, lost int) {
	t, zones := n.t, []string{1: "north", 2: "south"}
	var hosts []*host
	for i, site := range []int{1, 1, 1, 2, 2} {
		h, entry := n.host(fmt.Sprint(zones[site], i), site, 10+i), "--new-ring"
		if i > 0 {
			entry = "--join=" + hosts[0].invite()
		}
		h.start(entry, "--listen", ":4170", "--zone", zones[site])
		hosts = append(hosts, h)
	}
	gateway, laptop := n.gateway("gateway", 3-lost), n.bareHost("laptop")
	laptop.plugInto(gateway, 1)
	laptop.start("--client-only", "--join", hosts[0].invite())
	n.awaitRing(hosts...)

	endLoss := gateway.drop("forward", "numgen random mod 100 < 2")
	copies, shards := laptop.backUp("copies", "3", 9<<20), laptop.backUp("shards", "2+2", 5<<20)
	// Three of the five shards are in the north, and the other two are too few.
	laptop.backUp("exposed", "3+2", 1<<20)
	n.await("STATE knows which backups survive a zone", func() error {
		survives := map[string]bool{}
		for _, f := range ask[client.State](laptop, "STATE").Files {
			survives[filepath.Base(string(f.Path))] = f.SurvivesZoneLoss != nil && *f.SurvivesZoneLoss
		}
		if len(survives) != 3 || !survives["copies"] || !survives["shards"] || survives["exposed"] {
			return fmt.Errorf("it says %v", survives)
		}
		return nil
	})
	laptop.says(0, "survives the loss of a zone", "STATE")
	if s := ask[client.State](laptop, "STATE"); len(s.Stored) > 0 || s.Successor != nil {
		t.Errorf("the client holds %d chunks, and has the successor %v", len(s.Stored), s.Successor)
	}

	endIn := n.router.drop("forward", fmt.Sprintf("ip daddr 10.77.%d.0/24", lost))
	endOut := n.router.drop("forward", fmt.Sprintf("ip saddr 10.77.%d.0/24", lost))
	laptop.restores("copies", copies)
	laptop.restores("shards", shards)
	for _, m := range ask[client.MembersResult](laptop, "MEMBERS").Members {
		if (m.Status == "down") != (m.Zone == zones[lost]) {
			t.Errorf("%s in zone %q is %s", m.Name, m.Zone, m.Status)
		}
	}
	if lossy, in, out := endLoss(), endIn(), endOut(); lossy == 0 || in == 0 || out == 0 {
		t.Errorf("a fault had no effect: %d packets were lost, %d kept out of the zone and %d in it", lossy, in, out)
	}

	n.awaitRing(hosts...)
	n.await("every backup is healthy again", laptop.verified)
}

func TestIPv6AndHostNames(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	named, literal, guessed := n.host("named", 1, 10), n.host("literal", 2, 11), n.host("guessed", 2, 12)
	hosts := []*host{named, literal, guessed}
	for _, h := range hosts {
		h.ip("address delete %s/24 dev eth0", h.v4)
	}
	n.resolve(map[string]string{"named.test": named.v6})
	got := []string{
		named.start("--new-ring", "--listen", "[::]:4170", "--advertise", "named.test").Address,
		literal.start("--join", named.invite(), "--listen", "["+literal.v6+"]:4171").Address,
		guessed.start("--join", named.invite(), "--listen", ":4172").Address,
	}
	if want := []string{"named.test:4170", "[fd77:2::11]:4171", "[fd77:2::12]:4172"}; !slices.Equal(got, want) {
		t.Errorf("the peers advertise %q, want %q", got, want)
	}
	n.awaitRing(hosts...)
	data := guessed.backUp("file", "2", 1<<20)
	guessed.restores("file", data)

	// A name follows its machine to a new address, as with dynamic DNS.
	named.ip("address delete %s/64 dev eth0\naddress add fd77:1::99/64 dev eth0", named.v6)
	n.resolve(map[string]string{"named.test": "fd77:1::99"})
	n.await("the peer is found at its new address", guessed.verified)
}

func TestANameWithAnIPv4AndAnIPv6Address(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	named, old, modern := n.host("named", 1, 10), n.host("old", 2, 11), n.host("modern", 2, 12)
	old.ip("address delete %s/64 dev eth0", old.v6)
	modern.ip("address delete %s/24 dev eth0", modern.v4)
	n.resolve(map[string]string{"named.test": named.v4, "other.test named.test": named.v6})
	named.start("--new-ring", "--listen", ":4170", "--advertise", "named.test")
	for _, h := range []*host{old, modern} {
		h.start("--client-only", "--join", named.invite())
		h.restores("file", h.backUp("file", "1", 1000))
	}
}

func TestAPeerThatStartsBeforeItsNetworkKeepsItsAddress(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	early, other := n.host("early", 1, 10), n.host("other", 1, 11)
	before := early.start("--new-ring", "--listen", ":4170").Address
	other.start("--join", early.invite(), "--listen", ":4170")
	early.must("STOP")
	early.ip("address flush dev eth0")
	if now := early.start().Address; now != before {
		t.Errorf("it advertises %s, and no longer %s", now, before)
	}
	early.ip("address add %s/24 dev eth0", early.v4)
	n.awaitRing(early, other)
}

func TestJoiningNamesThePortToOpen(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	founder, walled := n.host("founder", 1, 10), n.host("walled", 2, 11)
	founder.start("--new-ring", "--listen", ":4170")
	walled.says(2, "cannot reach this peer at 127.0.0.1", "START", "--detach", "--join", founder.invite())

	open := walled.drop("input", "meta l4proto udp ct state new")
	flags := []string{"--listen", ":4171", "--join", founder.invite()}
	walled.says(1, "open UDP port 4171", append([]string{"START", "--detach"}, flags...)...)
	if members := ask[client.MembersResult](founder, "MEMBERS").Members; len(members) != 1 {
		t.Errorf("a peer that nobody can reach is listed: %+v", members)
	}
	open()
	walled.start(flags...)
	n.awaitRing(founder, walled)
}

func TestAPeerBehindNATNeedsAForwardedPort(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	founder, gateway, inner := n.host("founder", 1, 10), n.gateway("gateway", 2), n.bareHost("inner")
	inner.plugInto(gateway, 1)
	founder.start("--new-ring", "--listen", ":4170")
	flags := []string{"--listen", ":4170", "--advertise", gateway.v4 + ":5000", "--join", founder.invite()}
	inner.says(1, "forward UDP port 5000 to port 4170", append([]string{"START", "--detach"}, flags...)...)

	gateway.nft(`insert rule ip gateway in ct status dnat accept
		table ip gateway {
			chain ports { type nat hook prerouting priority dstnat; udp dport 5000 dnat to 192.168.1.2:4170; }
		}`)
	inner.start(flags...)
	n.awaitRing(founder, inner)
	founder.restores("file", founder.backUp("file", "1", 1<<20))
}

func TestClientCarriesOnInAnotherNetwork(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	one, two, laptop := n.host("one", 1, 10), n.host("two", 2, 11), n.bareHost("laptop")
	office, cafe := n.gateway("office", 1), n.gateway("cafe", 2)
	one.start("--new-ring", "--listen", ":4170")
	two.start("--join", one.invite(), "--listen", ":4170")
	laptop.plugInto(office, 1)
	laptop.start("--client-only", "--join", one.invite())
	n.awaitRing(one, two)
	first := laptop.backUp("first", "2", 1<<20)

	// Its connections are still open when the address changes.
	laptop.unplug()
	laptop.plugInto(cafe, 2)
	second := laptop.backUp("second", "2", 2<<20)
	laptop.restores("first", first)

	// With no network, as in sleep, it loses every connection.
	laptop.unplug()
	laptop.says(1, "", "BACKUP", "first", "2")
	laptop.plugInto(office, 1)
	laptop.restores("second", second)
	laptop.backUp("third", "2", 3<<20)
}
