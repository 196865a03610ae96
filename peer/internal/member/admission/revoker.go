package admission

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/revocation"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// maxAsked bounds the holders whose rosters are compared at once.
const maxAsked = 16

// RevokerConfig sets up a Revoker.
type RevokerConfig struct {
	Member
	Roster   *roster.Roster
	Records  *records.Replica
	Table    *overlay.Table
	Endpoint *rpc.Endpoint
	Guard    Guard
	Timing   timing.Timing
	Log      *slog.Logger
}

// Revoker carries out what package revocation decides: it publishes this admin's proposals, collects the holders'
// answers, and signs the revocations and the changes of role. It keeps nothing on disk but the records of the roster, so it goes on with its
// member's proposals after a restart or a recovery. It is safe for concurrent use.
type Revoker struct {
	cfg RevokerConfig
	// working admits one round at a time, so that a proposal is never both finished and withdrawn.
	working *semaphore.Weighted

	mu      sync.Mutex                  // guards the maps; only the holder of working changes tallies
	tallies map[uint64]revocation.Tally // by the proposal's nonce
	// resigning has the nonces of the resignations that running commands have made. Run withdraws any other.
	resigning map[uint64]bool
}

// NewRevoker does no I/O.
func NewRevoker(cfg RevokerConfig) *Revoker {
	return &Revoker{cfg: cfg, working: semaphore.NewWeighted(1), tallies: map[uint64]revocation.Tally{}, resigning: map[uint64]bool{}}
}

// Result is how far a revocation has got.
type Result struct {
	client.Outcome
	// Final says that the member is shut out. Until then, TargetUp says whether its peer answers.
	Final, TargetUp bool
}

// round is one attempt to bring all of this admin's proposals to an end.
type round struct {
	// silent has the voters that failed to answer, so that the round waits for each only once.
	silent map[revocation.Voter]bool
	// reached counts, for each member that the round has revoked, the other holders that were told.
	reached map[protocol.MemberID]int
	// refused says that a voter takes this member for revoked. That voter counts as silent, since it may be lying.
	refused bool
}

func newRound() *round {
	return &round{silent: map[revocation.Voter]bool{}, reached: map[protocol.MemberID]int{}}
}

func (rv *Revoker) view() revocation.View { return rv.cfg.Roster.View(rv.cfg.Self.Peer.ID) }

// Revoke proposes to shut a member out, and does so if a quorum answers. Otherwise Run goes on with the proposal.
func (rv *Revoker) Revoke(ctx context.Context, target protocol.MemberID) (Result, error) {
	if err := mustBeAdmin(rv.cfg.Roster, "revoke"); err != nil {
		return Result{}, err
	}
	if err := rv.working.Acquire(ctx, 1); err != nil {
		return Result{}, err
	}
	defer rv.working.Release(1)
	view := rv.view()
	p, err := view.Propose(target, newNonce())
	if err != nil {
		return Result{}, explain(rv.cfg.Roster, err)
	}
	if !view.Final(target) {
		if err := rv.store(ctx, p); err != nil {
			return Result{}, err
		}
	}
	r := newRound()
	if err := rv.advanceAll(ctx, r); err != nil {
		return Result{}, err
	}
	return rv.report(ctx, p, r)
}

func newNonce() uint64 {
	var nonce [8]byte
	rand.Read(nonce[:])
	return binary.BigEndian.Uint64(nonce[:])
}

// store puts a proposal in this peer's roster only. Comparisons send it to the voters, and count those that have it.
func (rv *Revoker) store(ctx context.Context, p revocation.Proposal) error {
	rec, err := roster.SignProposal(p, rv.cfg.adminChain(rv.view()), rv.cfg.Key)
	if err == nil {
		_, err = rv.cfg.Records.Replicate(ctx, protocol.Identity{}, []protocol.Record{rec})
	}
	if err != nil {
		return fmt.Errorf("cannot store the proposal: %w", err)
	}
	return nil
}

func (rv *Revoker) withdraw(ctx context.Context, p revocation.Proposal) error {
	p.Withdrawn = true
	rec, err := roster.SignProposal(p, rv.cfg.adminChain(rv.view()), rv.cfg.Key)
	if err == nil {
		_, err = rv.cfg.Records.Broadcast(ctx, rec)
	}
	return err
}

// Force shuts a member out at once. It spares only those of the member's invitees that this peer knows of.
func (rv *Revoker) Force(ctx context.Context, target protocol.MemberID) (Result, error) {
	if err := mustBeAdmin(rv.cfg.Roster, "revoke"); err != nil {
		return Result{}, err
	}
	final, err := rv.view().Force(target)
	if err != nil {
		return Result{}, explain(rv.cfg.Roster, err)
	}
	reached, err := rv.publish(ctx, final)
	if err != nil {
		return Result{}, err
	}
	return rv.reportForced(target, reached), nil
}

// Run goes on with this admin's open proposals until ctx ends.
func (rv *Revoker) Run(ctx context.Context) {
	for {
		changed, pause := []<-chan struct{}{rv.cfg.Roster.Changed()}, time.Hour
		if len(rv.view().Pending())+len(rv.abandoned()) > 0 {
			// A voter that returns shows in the routing table, unless the ring is large.
			changed, pause = append(changed, rv.cfg.Table.Changed()), rv.cfg.Timing.Retry
			if rv.working.Acquire(ctx, 1) != nil {
				return
			}
			err := errors.Join(rv.withdrawAbandoned(ctx), rv.advanceAll(ctx, newRound()))
			rv.working.Release(1)
			if err != nil && ctx.Err() == nil {
				rv.cfg.Log.Debug("cannot go on with a revocation", "cause", err)
				changed = nil // The failed round may itself have signalled a change.
			}
		}
		// Changes come in bursts.
		if !timing.Pause(ctx, pause, changed...) || !timing.Pause(ctx, rv.cfg.Timing.Tick) {
			return
		}
	}
}

// advanceAll takes steps until every open proposal waits. The end of one proposal may complete the quorum of another.
func (rv *Revoker) advanceAll(ctx context.Context, r *round) error {
	for moved := true; moved; {
		moved = false
		pending := rv.view().Pending()
		rv.mu.Lock()
		maps.DeleteFunc(rv.tallies, func(nonce uint64, _ revocation.Tally) bool { return !hasNonce(pending, nonce) })
		rv.mu.Unlock()
		for _, p := range pending {
			stepped, err := rv.advance(ctx, p, r)
			if err != nil {
				return err
			}
			moved = moved || stepped
		}
	}
	return context.Cause(ctx)
}

func hasNonce(proposals []revocation.Proposal, nonce uint64) bool {
	return slices.ContainsFunc(proposals, func(p revocation.Proposal) bool { return p.Nonce == nonce })
}

// next decides on a proposal. One that has ended meanwhile gets Wait.
func (rv *Revoker) next(p revocation.Proposal) (revocation.Step, revocation.Tally) {
	rv.mu.Lock()
	tally := rv.tallies[p.Nonce]
	rv.mu.Unlock()
	if view := rv.view(); hasNonce(view.Pending(), p.Nonce) {
		return view.Next(p, tally)
	}
	return revocation.Step{Action: revocation.Wait}, tally
}

// advance takes one step with a proposal, and reports whether there was one to take.
func (rv *Revoker) advance(ctx context.Context, p revocation.Proposal, r *round) (stepped bool, err error) {
	step, tally := rv.next(p)
	switch step.Action {
	case revocation.Write, revocation.Read:
		voters := rv.choose(step.Ask, r)
		answered := rv.compare(ctx, voters, r)
		rv.mu.Lock()
		rv.tallies[p.Nonce] = tally.Answered(step, answered...)
		rv.mu.Unlock()
		return len(voters) > 0, nil
	case revocation.Finish:
		if p.Demotion {
			return true, rv.publishRole(ctx, p.Target, p.Nonce, rv.view().Change(p.Target, false))
		}
		return rv.finish(ctx, p, r)
	case revocation.Withdraw:
		if err = rv.withdraw(ctx, p); err == nil {
			rv.cfg.Log.Warn("withdrew a "+kindOf(p)+", since it is no longer needed or this admin gives way to another", "member", nameOf(rv.cfg.Roster, p.Target))
		}
		return true, err
	default:
		return false, nil
	}
}

// publish signs a final revocation, and counts the other holders that were told of it.
func (rv *Revoker) publish(ctx context.Context, final revocation.Revocation) (reached int, err error) {
	rec, err := roster.SignRevocation(final, rv.cfg.adminChain(rv.view()), rv.cfg.Key)
	if err != nil {
		return 0, err
	}
	if reached, err = rv.cfg.Records.Broadcast(ctx, rec); err == nil {
		rv.cfg.Log.Info("revoked a member", "member", nameOf(rv.cfg.Roster, final.Target), "told", reached)
	}
	return reached, err
}

// choose gives the voters to ask now. Those that seem off are asked only when no others are left, since the quorum may
// not need them.
func (rv *Revoker) choose(voters []revocation.Voter, r *round) []revocation.Voter {
	untried := slices.DeleteFunc(slices.Clone(voters), func(v revocation.Voter) bool { return r.silent[v] })
	if likely := slices.DeleteFunc(slices.Clone(untried), rv.seemsOff); len(likely) > 0 {
		return likely
	}
	return untried
}

func (rv *Revoker) seemsOff(v revocation.Voter) bool {
	m, _ := rv.cfg.Roster.Member(v.Member)
	return rv.cfg.Endpoint.Suspect(m.Peer)
}

// compare exchanges rosters with the voters, which is both a write and a read, and gives those that answered.
func (rv *Revoker) compare(ctx context.Context, voters []revocation.Voter, r *round) (answered []revocation.Voter) {
	rpc.Each(voters, maxAsked, func(v revocation.Voter) (protocol.None, error) {
		ctx, cancel := context.WithTimeout(ctx, 2*rv.cfg.Timing.Stall)
		defer cancel()
		m, _ := rv.cfg.Roster.Member(v.Member)
		m.Peer.ID = v.Peer // A peer that has taken the voter's place meanwhile must not answer for it.
		return protocol.None{}, rv.cfg.Records.CompareRoster(ctx, m.Peer)
	}, func(v revocation.Voter, _ protocol.None, err error) {
		if err == nil {
			answered = append(answered, v)
			return
		}
		rv.cfg.Log.Debug("the roster was not compared", "peer", nameOf(rv.cfg.Roster, v.Member), "cause", err)
		r.silent[v], r.refused = true, r.refused || errors.Is(err, protocol.ErrRevoked)
	})
	return answered
}

// share exchanges rosters with all other holders that seem to be up, and counts those that answered.
func (rv *Revoker) share(ctx context.Context) (reached int) {
	return len(rv.compare(ctx, slices.DeleteFunc(rv.view().Voters(), rv.seemsOff), newRound()))
}

// HandOver gives the roster to the other holders before this peer leaves the ring. Later quorums are formed without
// this peer, so they must find elsewhere the proposals that it has acknowledged. It returns notices for the user.
func (rv *Revoker) HandOver(ctx context.Context) (notices []string) {
	if rv.share(ctx) == 0 && len(rv.view().Voters()) > 0 {
		notices = append(notices, "no other holder took this peer's list of members and revocations")
	}
	for _, p := range rv.view().Pending() {
		still, verb := "a member", "REVOKE"
		if p.Demotion {
			still, verb = "an admin", "DEMOTE"
		}
		notices = append(notices, fmt.Sprintf("%s is still %s, and only this peer could have finished its %s; %s it on another admin's peer", nameOf(rv.cfg.Roster, p.Target), still, kindOf(p), verb))
	}
	return notices
}
