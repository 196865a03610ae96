package local

import (
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
)

// byHand is the member with that number, on loopback. Member 1 is the founder, and has admitted all others.
func byHand(name string, number byte, knows ...byte) folder {
	f := folder{name: name, settings: settings.Default(), member: member{
		HasMember: true, Admin: true, Member: client.ID{number}, Peer: client.ID{1: number}, Address: "127.0.0.1:1",
	}}
	if number != 1 {
		f.Sponsors = []client.ID{{1}}
	}
	for _, other := range knows {
		f.Holders = append(f.Holders, client.Peer{ID: client.ID{1: other}, Address: "[::1]:2"})
	}
	return f
}

func byUp(number byte, knows ...byte) folder {
	f := byHand(peerName(int(number)), number, knows...)
	if f.settings.RepairAfter = repairAfter; number == 1 {
		f.settings.Web = "127.0.0.1:0"
	}
	return f
}

func (f folder) with(change func(*folder)) folder {
	change(&f)
	return f
}

func TestWhichHomesAreForTrials(t *testing.T) {
	for name, c := range map[string]struct {
		home    folders
		refusal string
	}{
		"empty":                   {},
		"made by up":              {home: folders{byUp(1, 2), byUp(2, 1)}},
		"with a peer added":       {home: folders{byUp(1, 8), byHand("mine", 8, 1)}},
		"with a folder removed":   {home: folders{byUp(2, 1, 3), byUp(3, 1, 2)}},
		"by hand, with its names": {home: folders{byHand("peer1", 1, 2), byHand("peer2", 2, 1)}},
		"with a client": {home: folders{byUp(1), byHand("laptop", 2, 1).with(func(f *folder) {
			f.settings.ClientOnly, f.settings.Listen = true, ":4170"
		})}},
		"by hand":             {folders{byHand("nas", 1)}, "did not make"},
		"a founder elsewhere": {folders{byHand("peer1", 2, 1)}, "outside this home"},
		"a member elsewhere":  {folders{byHand("peer1", 1, 2)}, "outside this home"},
		"a lost memory":       {folders{byHand("peer1", 2)}, "outside this home"},
		"a lone founder":      {folders{byHand("peer1", 1).with(func(f *folder) { f.settings.Listen = ":4170" })}, "address :4170"},
		"a forwarded port":    {folders{byHand("peer1", 1).with(func(f *folder) { f.settings.Advertise = "nas.example" })}, "address nas.example"},
		"grown from a trial":  {folders{byUp(1, 2).with(func(f *folder) { f.Holders[0].Address = "192.0.2.1:4170" })}, "address 192.0.2.1"},
		"beside a trial":      {folders{byUp(1), byHand("nas", 5, 6).with(func(f *folder) { f.Ring = client.ID{9} })}, "nas belongs to a real ring"},
	} {
		if err := c.home.checkTrial("home"); (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%s: got %v, want %q", name, err, c.refusal)
		}
	}
}

func TestNearMiss(t *testing.T) {
	for typed, want := range map[string]string{"NAS": "nas", "nsa": "nas", "labtop": "laptop", "peer": "peer1", "per1": "peer1", "peer2": "", "desk": "", "b": ""} {
		if got := nearMiss(typed, []string{"a", "nas", "peer1", "laptop"}); got != want {
			t.Errorf("%s: got %q, want %q", typed, got, want)
		}
	}
}
