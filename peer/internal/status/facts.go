package status

import (
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

// Facts are all that the rules know. Their size does not grow with the number of chunks.
type Facts struct {
	Now time.Time
	Local
	Backups
	// Members is the roster, in ring order.
	Members []Member
	// Fresh says that the ring has lately confirmed the counts. Without it, no chunk is taken to be healthy.
	Fresh bool
	// Jobs are the oldest jobs that have not ended.
	Jobs []events.Job
	// OwnRot is the damage found on this peer's disk, and Rot that which VERIFY has found on other members'.
	OwnRot Rot
	Rot    map[client.ID]Rot
}

// Local is what a peer knows without asking the ring. Its counters start with the peer.
type Local struct {
	Peer client.Status
	// Capacity is nil when unlimited. Room is what the peer can still take, and Disk the size of its file system.
	Capacity         *int64
	Used, Room, Disk int64
	Held             int
	Repair           client.Repair
	// Arc has the chunks below their degree for which this peer is responsible, or a sample of them.
	Arc       []Shortfall
	Schedules []client.Schedule
	Catalogue Catalogue
	// Unfreed says why the space of deleted snapshots cannot be freed, or is empty.
	Unfreed    string
	KitPrinted bool
	Revoked    bool
	// Proposals are this admin's revocations that have not taken effect, and Threats those that would shut it out.
	Proposals, Threats []Revocation

	Lookups, Hops  int64
	Sent, Received int64
	// Scrubbed is the fraction of the background pass that is done.
	Scrubbed float64
}

// Catalogue says how far the list of snapshots can be relied on. Its fields are those of catalogue.Condition.
type Catalogue struct {
	Stale       bool
	Unheard     []string
	Gaps        int
	Unconfirmed bool
	Superseded  bool
}

// Revocation is a revocation that is under way.
type Revocation struct {
	Target client.ID
	// Member names the other party: the target of a proposal, or the author of a threat.
	Member string
	Text   string
}

// Member is an entry of the roster, with its last answer. Its Status is "unknown" while an answer is awaited.
type Member struct {
	client.Member
	// Room is what the member can still take, if it is up.
	Room int64 `json:"-"`
	// OffSince is when a member that is down first failed to answer.
	OffSince time.Time `json:"-"`
}

// Rot is damage to stored copies that was found on one member's disk.
type Rot struct {
	Copies      int       `json:"copies"`
	First, Last time.Time `json:",omitzero"`
	// Paths are this member's paths that needed the copies.
	Paths []client.Path `json:"paths,omitempty"`
}

// Backups describes the member's own backups, as last counted.
type Backups struct {
	Paths []Path
	// Chunks counts a chunk once, however many paths need it.
	Chunks Chunks
}

// Path is one backed-up path.
type Path struct {
	// File has the spare of the chunks that were counted. Assess sets its Health.
	client.File
	Newest client.Snapshot
	// Unseen are the files that the newest snapshot could not read. They may be fewer than it counts as skipped.
	Unseen []client.Path
	// Tips are the newest snapshots of each branch, if the history has a fork.
	Tips []client.SnapshotID
	// Unmounted has the disks that the newest backup did not find.
	Unmounted []Unmounted
	// Misdated is a snapshot whose time suggests a wrong clock, or nil.
	Misdated *client.Snapshot
	Counts   Chunks
	// Unlisted says that the path may need more chunks than Counts has, and Unreadable that this is because its trees
	// cannot be read.
	Unlisted, Unreadable bool
	// Weak says that some of its data is only in chunks of a lower degree than it was backed up at.
	Weak bool
	// Shortfalls has the chunks that are restorable and below their degree, or a sample of them.
	Shortfalls []Shortfall
}

// Shortfall stands for the chunks of one owner and degree that are below that degree, and on the same holders.
type Shortfall struct {
	Owner  client.ID
	Degree client.Degree
	// Holders are the members whose bodies count, and Away those that are known to have one and do not answer.
	Holders, Away []client.ID
	// Size is that of the largest body.
	Size int64
}

// Chunks counts chunks by health.
type Chunks struct {
	Healthy  int `json:"healthy"`
	Degraded int `json:"degraded"`
	Lost     int `json:"lost"`
	Unknown  int `json:"unknown"`
}

// Total counts the chunks of every health.
func (c Chunks) Total() int { return c.Healthy + c.Degraded + c.Lost + c.Unknown }

// Add counts one more chunk.
func (c *Chunks) Add(health client.Health) {
	switch health {
	case client.Healthy:
		c.Healthy++
	case client.Degraded:
		c.Degraded++
	case client.Lost:
		c.Lost++
	default:
		c.Unknown++
	}
}

func (p Path) lost() bool      { return p.Counts.Lost > 0 || p.Unreadable }
func (p Path) degraded() bool  { return p.Counts.Degraded > 0 || p.Weak }
func (p Path) uncounted() bool { return p.Counts.Unknown > 0 || p.Unlisted && !p.Unreadable }

// uncounted reports whether any of the member's chunks lacks a fresh count.
func (f Facts) uncounted() bool {
	return len(f.Paths) > 0 && !f.Fresh || slices.ContainsFunc(f.Paths, Path.uncounted)
}

// health gives the worst that is known of a path.
func (f Facts) health(p Path) client.Health {
	switch {
	case p.lost() || f.Revoked:
		return client.Lost
	case p.degraded():
		return client.Degraded
	case p.uncounted() || !f.Fresh:
		return client.Unknown
	}
	return client.Healthy
}

// paths lists the backed-up paths for which keep is true.
func (f Facts) paths(keep func(Path) bool) (paths []client.Path) {
	for _, p := range f.Paths {
		if keep(p) {
			paths = append(paths, p.Path)
		}
	}
	return paths
}

// others lists the other members that have a status, by name.
func (f Facts) others(status string) (members []Member) {
	for _, m := range f.Members {
		if m.Status == status && m.ID != f.Peer.Member {
			members = append(members, m)
		}
	}
	slices.SortFunc(members, byName)
	return members
}

// member finds a member that has neither left nor been revoked.
func (f Facts) member(id client.ID) (Member, bool) {
	i := slices.IndexFunc(f.Members, func(m Member) bool { return m.ID == id && m.Status != "left" && m.Status != "revoked" })
	if i < 0 {
		return Member{}, false
	}
	return f.Members[i], true
}

// repairable reports whether the members of a status, together with those that are up and have room, are enough to
// bring the chunks to their degree.
func (f Facts) repairable(s Shortfall, status string) bool {
	holders := 0
	for _, m := range f.Members {
		takes := m.Status == "up" && (m.Room >= s.Size || slices.Contains(s.Holders, m.ID))
		if m.ID != s.Owner && (takes || m.Status == status) {
			holders++
		}
	}
	return holders >= s.Degree.Total()
}

// blocked reports whether the chunks cannot reach their degree, whatever the members that have yet to answer will say.
func (f Facts) blocked(s Shortfall) bool { return !f.repairable(s, "unknown") }
