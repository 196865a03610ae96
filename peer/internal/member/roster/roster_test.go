package roster

import (
	"crypto/ed25519"
	"errors"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/protocol"
)

type person struct {
	key   ed25519.PrivateKey
	chain protocol.Chain
	protocol.Membership
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func key(n byte) ed25519.PrivateKey { return ed25519.NewKeyFromSeed((&[32]byte{n})[:]) }

func founded(ring, n byte) person {
	chain := must(protocol.FoundRing(key(ring), protocol.MemberOf(key(n))))
	return person{key(n), chain, must(chain.Check())}
}

func (p person) admit(n byte, admin bool) person {
	chain := must(p.chain.Admit(p.key, protocol.MemberOf(key(n)), admin))
	return person{key(n), chain, must(chain.Check())}
}

func (p person) revoke(other person, spared ...protocol.MemberID) protocol.Record {
	value := must(protocol.Marshal(protocol.Revocation{Chain: p.chain, Spared: spared}))
	return protocol.Record{Kind: protocol.KindRevocation, Name: other.Member[:], Value: value}.Signed(p.key)
}

func TestRevokingTheFounder(t *testing.T) {
	first := founded(100, 1)
	second := first.admit(2, true)
	guest, sneaked, reborn := second.admit(3, false), first.admit(4, true), founded(100, 5)
	r := New(guest.Membership)
	if err := r.Apply(second.revoke(first, second.Member)); err != nil {
		t.Fatal(err)
	}
	for i, c := range []struct {
		person
		in bool
	}{{first, false}, {second, true}, {guest, true}, {sneaked, false}, {sneaked.admit(6, false), false}, {reborn, false}} {
		if in := r.Admit(c.Membership) == nil; in != c.in {
			t.Errorf("case %d: admitted is %v", i, in)
		}
	}
}

func TestOnlyTheRingsAdminsRevoke(t *testing.T) {
	first := founded(100, 1)
	plain, foreign := first.admit(2, false), founded(101, 3)
	borrowed := person{key: plain.key, chain: first.chain}
	r := New(first.Membership)
	for name, p := range map[string]person{"a plain member": plain, "another ring's founder": foreign, "one with the founder's certificate": borrowed} {
		if r.Apply(p.revoke(first)) == nil || r.Admit(first.Membership) != nil {
			t.Errorf("%s has revoked the founder", name)
		}
	}
}

func TestProposalShutsNobodyOutAndStaysWithdrawn(t *testing.T) {
	first := founded(100, 1)
	second := first.admit(2, true)
	p := revocation.Proposal{Revocation: revocation.Revocation{Target: second.Member}, Nonce: 7}
	open := must(SignProposal(p, first.chain, first.key))
	p.Withdrawn = true
	withdrawn := must(SignProposal(p, first.chain, first.key))
	if withdrawn.Slot() != open.Slot() || !withdrawn.Supersedes(open) {
		t.Error("the withdrawal does not take the proposal's place")
	}
	r := New(second.Membership)
	for i, rec := range []protocol.Record{open, withdrawn, open} {
		if err := errors.Join(rec.Verify(), r.Apply(rec), r.Admit(second.Membership)); err != nil {
			t.Fatal(err)
		}
		if err := r.View(chord.ID{}).CheckStanding(); (err != nil) != (i == 0) {
			t.Errorf("after record %d, the target's standing is: %v", i, err)
		}
	}
}

// Otherwise an admin could shut a member out on the peers of the first release alone.
func TestRevocationThatPosesAsAProposalIsFinal(t *testing.T) {
	first := founded(100, 1)
	second := first.admit(2, false)
	rec := must(SignProposal(revocation.Proposal{Revocation: revocation.Revocation{Target: second.Member}}, first.chain, first.key))
	rec.Name = second.Member[:]
	r := New(first.Membership)
	if err := r.Apply(rec.Signed(first.key)); err != nil || r.Admit(second.Membership) == nil {
		t.Errorf("the member is not shut out: %v", err)
	}
}
