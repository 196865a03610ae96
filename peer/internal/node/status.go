package node

import (
	"context"
	"sync"
	"time"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/member/admission"
	"github.com/ringvault/ringvault/peer/internal/ring/inspect"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/status"
	"github.com/ringvault/ringvault/protocol"
)

// watchStatus runs the watch from which STATE, VERIFY, the page and the metrics have their problems, until ctx ends.
func (d *daemon) watchStatus(ctx context.Context, running *sync.WaitGroup) {
	d.Watch = status.New(statusSource{d}, &d.journal, d.DB.Shelf("status"), d.log)
	d.owner.ExplainWith(d.Watch, d.memberTimeout()+d.cfg.Timing.StatusWait)
	running.Go(func() { d.Watch.Run(ctx) })
}

// memberTimeout is how long a member may take to say that it is up. The transport gives up on a silent one sooner.
func (d *daemon) memberTimeout() time.Duration { return d.cfg.Timing.Silence + d.cfg.Timing.StatusWait }

// revoked reports whether the news of this member's own revocation has reached it.
func (d *daemon) revoked() bool {
	return d.roster.Admit(d.Endpoint.Self().Membership) != nil
}

// statusSource implements status.Source.
type statusSource struct{ d *daemon }

func (src statusSource) Recount(ctx context.Context) bool { return src.d.owner.Recount(ctx) }

func (src statusSource) Describe(countedSince time.Time, listChunks bool) (status.Backups, error) {
	return src.d.owner.Describe(countedSince, listChunks)
}

func (src statusSource) Roster() (members []client.Member) {
	for _, m := range src.d.roster.Members() {
		members = append(members, inspect.Public(m))
	}
	return members
}

func peerOf(m client.Member) chord.Peer { return chord.Peer{ID: chord.ID(m.Peer), Addr: m.Address} }

func (src statusSource) Probe(ctx context.Context, m client.Member) (protocol.Space, error) {
	ctx, cancel := context.WithTimeout(ctx, src.d.memberTimeout())
	defer cancel()
	description, err := rpc.Call(ctx, src.d.Endpoint, protocol.Describe, peerOf(m), protocol.None{})
	return description.Space, err
}

func (src statusSource) Suspect(m client.Member) bool { return src.d.Endpoint.Suspect(peerOf(m)) }

func (src statusSource) Successors() (ids []client.ID, changed <-chan struct{}) {
	changed = src.d.table.Changed()
	for _, p := range src.d.table.Successors() {
		ids = append(ids, client.ID(p.ID))
	}
	return ids, changed
}

func (src statusSource) Local() status.Local {
	d := src.d
	chunks := d.DB.Chunks()
	l := status.Local{
		Peer: d.status(), Capacity: d.holder.Reclaimer.Limit(), Used: chunks.Used(), Room: chunks.Room(), Disk: diskSize(d.cfg.Dir), Held: chunks.Count(),
		Repair: d.directory.Backlog(), Arc: d.directory.Shortfalls(), Schedules: d.schedules.All(),
		Catalogue: status.Catalogue(d.catalogue.Condition()), Unfreed: d.owner.Unfreed(), KitPrinted: d.memory.Read().KitPrinted, Revoked: d.revoked(),
		Lookups: d.Router.Lookups.Load(), Hops: d.Router.Hops.Load(), Sent: d.transfer.Sent.Load(), Received: d.transfer.Received.Load(),
		Scrubbed: d.holder.Scrubber.Progress(),
	}
	l.Repair.BytesSent = d.holder.Replicator.RepairBytes.Load()
	threats, proposals := d.revoker.Underway()
	l.Threats, l.Proposals = revocations(threats), revocations(proposals)
	return l
}

func revocations(all []admission.Underway) (facts []status.Revocation) {
	for _, u := range all {
		facts = append(facts, status.Revocation{Target: client.ID(u.Target), Member: u.Member, Text: u.Text})
	}
	return facts
}
