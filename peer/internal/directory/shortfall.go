package directory

import (
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/status"
)

// maxSampled bounds the chunks that Shortfalls looks at.
const maxSampled = 4096

// Shortfalls describes the chunks of this arc that are below their degree, one for each class. It leaves out those that
// are still being sent, and those whose holders may not all have been heard yet.
func (d *Directory) Shortfalls() (all []status.Shortfall) {
	d.withTable(func(rt *replicaTable, now time.Time) {
		seen, sampled := map[class]bool{}, 0
		for id, e := range rt.underReplicated {
			if sampled++; sampled > maxSampled {
				return
			}
			if !rt.sure(id) || now.Before(e.graceUntil) || seen[e.class()] {
				continue
			}
			seen[e.class()] = true
			s := status.Shortfall{Owner: client.ID(e.owner.Value()), Degree: client.Degree{Data: int(e.degree.Data), Parity: int(e.degree.Parity)}, Size: int64(e.size)}
			for _, c := range e.claims {
				if c.by.away {
					s.Away = append(s.Away, client.ID(c.by.Member))
				} else {
					s.Holders = append(s.Holders, client.ID(c.by.Member))
				}
			}
			all = append(all, s)
		}
	})
	return all
}
