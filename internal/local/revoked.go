package local

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/client"
)

// mayBeRevoked reports whether another peer of the ring leaves the named one out of the holders that it remembers. A
// revoked peer may not know that it is, and starts if nobody is up to refuse it. A list of one says nothing, since a
// peer never forgets its last holder.
func (all folders) mayBeRevoked(name string) bool {
	i := slices.IndexFunc(all, func(f folder) bool { return f.name == name })
	return i >= 0 && slices.ContainsFunc(all, func(other folder) bool {
		remembers := len(other.Holders) > 1 && slices.ContainsFunc(other.Holders, func(p client.Peer) bool { return p.ID == all[i].Peer })
		return other.name != name && other.Ring == all[i].Ring && !remembers
	})
}

// revoked asks running peers which members were revoked, until one that the others all admit has answered.
func (h Home) revoked(ctx context.Context, running []client.Status) (map[client.ID]bool, error) {
	revoked := map[client.ID]bool{}
	for _, asked := range running {
		peer, err := h.Client(asked.Name)
		if err != nil {
			return nil, err
		}
		result, err := peer.Members(ctx)
		if err != nil {
			return nil, fmt.Errorf("cannot ask %s for the members: %w", asked.Name, err)
		}
		up := map[client.ID]bool{}
		for _, m := range result.Members {
			up[m.ID], revoked[m.ID] = m.Status == "up", revoked[m.ID] || m.Status == "revoked"
		}
		unsure := func(s client.Status) bool {
			return s.Ring == asked.Ring && !s.ClientOnly && !up[s.Member] && !revoked[s.Member]
		}
		if !asked.ClientOnly && !revoked[asked.Member] && !slices.ContainsFunc(running, unsure) {
			break
		}
	}
	return revoked, nil
}
