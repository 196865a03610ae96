package node

import (
	"context"

	"github.com/ringvault/ringvault/peer/internal/impact"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/protocol"
)

// handle connects every message of the protocol but PING to the part that answers it.
func (p *Parts) handle() {
	e, r := p.Endpoint, p.Router

	rpc.Handle(e, protocol.NextHops, p.table.NextHops)
	rpc.Handle(e, protocol.Describe, p.inspector.Describe)
	rpc.Handle(e, protocol.Chord, p.table.Step)
	overlay.Handle(r, protocol.Lookup, p.table.Locate)

	rpc.Handle(e, protocol.Redeem, p.authority.Redeem)
	rpc.Handle(e, protocol.Recover, p.authority.Recover)
	rpc.HandleSlow(e, protocol.CallBack, p.authority.CallBack)

	overlay.Handle(r, protocol.PutRecord, p.replica.Put)
	overlay.Handle(r, protocol.Delete, p.replica.Put)
	overlay.Handle(r, protocol.GetRecord, p.replica.Get)
	rpc.HandleSlow(e, protocol.Replicate, p.replica.Replicate)
	rpc.Handle(e, protocol.ReadReplica, p.replica.Read)
	rpc.Handle(e, protocol.CompareSpan, p.replica.Compare)
	rpc.Handle(e, protocol.ListStamps, p.replica.Stamps)
	rpc.Handle(e, protocol.FetchRecords, p.replica.Fetch)
	rpc.Handle(e, protocol.ListPairs, p.replica.ListPairs)

	overlay.Handle(r, protocol.PutChunk, p.directory.PutChunk)
	overlay.Handle(r, protocol.GetChunk, p.directory.GetChunk)
	overlay.Handle(r, protocol.CountChunk, p.directory.Count)
	overlay.Handle(r, protocol.Stored, p.directory.Stored)
	overlay.Handle(r, protocol.Removed, p.directory.Removed)
	overlay.Handle(r, protocol.RepairNow, p.directory.RepairNow)
	rpc.Handle(e, protocol.Announce, p.directory.Announce)
	rpc.Handle(e, protocol.Claim, p.directory.Claim)

	h := p.holder
	rpc.HandleSlow(e, protocol.PutChunkWalk, h.Server.Offer)
	rpc.HandleSlow(e, protocol.GetChunkWalk, h.Server.Search)
	protocol.Store.Handle(e.Transport, h.Server.Receive)
	protocol.Chunk.Handle(e.Transport, h.Server.Serve)
	rpc.Handle(e, protocol.Have, h.Server.Have)
	rpc.Handle(e, protocol.Bury, h.Server.Delete)
	rpc.HandleSlow(e, protocol.Repair, h.Replicator.Repair)
	rpc.HandleSlow(e, protocol.Release, h.Replicator.Release)
	rpc.Handle(e, protocol.Inventory, h.Successor.Inventory)
	rpc.Handle(e, protocol.Surplus, h.Reclaimer.Surplus)
	rpc.Handle(e, protocol.ListChunks, impact.Lister{Roster: p.roster, Directory: p.directory, Store: h.Store, Successor: h.Successor, Own: p.ownChunks}.List)
	// Peers of the first release tell their predecessor of each new body. INVENTORY finds the same.
	rpc.Handle(e, protocol.StoredNext, func(context.Context, protocol.Identity, []protocol.Item) (protocol.None, error) {
		return protocol.None{}, nil
	})
}
