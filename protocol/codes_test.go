package protocol

import (
	"slices"
	"strings"
	"testing"
)

func headed(t *testing.T, name string, kit Kit) string {
	return "ringvault recovery kit for " + name + ", made on 2026-01-02.\nKeep it away from this machine.\n\n" + textOf(t, kit) + "\n"
}

func TestKitsOfTwoMembersAreRefusedByName(t *testing.T) {
	other := Kit{Ring: someKit.Ring, Secret: [32]byte{7}}
	id := headedKit{Kit: other}.member().String()[:12]
	for how, text := range asPeopleSaveIt("Kits of the family, printed for the safe in the cellar\n" + headed(t, "mum-pc", someKit) + headed(t, "nas", other)) {
		_, err := ParseKit(text)
		if err == nil || !strings.Contains(strings.ToLower(err.Error()), "mum-pc (") || !strings.Contains(strings.ToLower(err.Error()), "nas ("+id) {
			t.Errorf("%s: %v", how, err)
		}
	}
	for want, text := range map[string]string{
		"and the member " + id:        headed(t, "desk", someKit) + textOf(t, other),
		"the member " + id + " and d": textOf(t, other) + headed(t, "desk", someKit),
		"and desk (" + id:             headed(t, "desk", someKit) + headed(t, "desk", other),
		"nas (mistyped":               strings.Replace(headed(t, "nas", other), "rvk1 ", "rvk1 a", 1) + headed(t, "desk", someKit),
	} {
		_, err := ParseKit(text)
		wantError(t, err, want)
	}
}

func TestPrintingsOfOneKitAreOneKit(t *testing.T) {
	later := someKit
	later.Addresses = []string{"localhost:7001"}
	text := headed(t, "desk", someKit) + headed(t, "desk", someKit) + headed(t, "study", later)
	kit, err := ParseKit(text)
	if err != nil || kit.Secret != someKit.Secret || !slices.Equal(kit.Addresses, []string{"localhost:7001", "localhost:7000"}) {
		t.Errorf("got %v, %v", kit.Addresses, err)
	}
	if _, name, err := KitOwner(text); name != "study" {
		t.Errorf("got %q, %v", name, err)
	}
}

func TestTwoTicketsAreRefused(t *testing.T) {
	other := someTicket
	other.Secret[0]++
	first, second := textOf(t, someTicket), textOf(t, other)
	for _, text := range asPeopleSaveIt(first + "\n" + second) {
		_, err := ParseTicket(text)
		wantError(t, err, "ends in "+first[len(first)-6:])
		wantError(t, err, "ends in "+second[len(second)-6:])
	}
	_, err := ParseTicket(first + "\n" + first)
	check(t, err)
}
