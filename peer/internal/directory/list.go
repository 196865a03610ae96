package directory

import (
	"slices"
	"time"

	"github.com/ringvault/ringvault/protocol"
)

// Claims gives the responsible peer's part of the answer to LISTCHUNKS: up to limit chunks of which the member has
// claimed a body, whether or not it is still heard.
func (d *Directory) Claims(q protocol.ChunkQuery, limit int) (list protocol.ChunkList) {
	d.withTable(func(rt *replicaTable, _ time.Time) {
		for id, e := range rt.entries {
			switch {
			case !q.Buckets.Has(id):
			case e.owner.Value() == q.Member:
				list.Owned += int64(e.size) * int64(e.degree.Data)
			case len(list.Chunks) < limit && slices.ContainsFunc(e.claims, func(c claim) bool { return c.by.Member == q.Member }):
				list.Chunks = append(list.Chunks, protocol.ListedChunk{Chunk: id, Owner: e.owner.Value(), Degree: e.degree, Size: e.size, Claimed: true})
			}
		}
	})
	return list
}
