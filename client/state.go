package client

import "time"

// Health sums up chunks by the worst among them.
type Health string

// The values of Health.
const (
	// Healthy chunks are at their degree.
	Healthy Health = "healthy"
	// Degraded chunks are below it, and restorable.
	Degraded Health = "degraded"
	// Lost chunks have too few reachable bodies to be restored.
	Lost Health = "lost"
	// Unknown chunks have not been counted yet, or not lately.
	Unknown Health = "unknown"
)

// Status is the part of a peer's state that it can give without asking the ring.
type Status struct {
	Name    string `json:"name"`
	ID      ID     `json:"id"`
	Address string `json:"address"`
	PID     int    `json:"pid"`
	// Web is the URL of the peer's page, with its token, or empty.
	Web    string `json:"web"`
	Member ID     `json:"member"`
	// Ring is the ring's fingerprint.
	Ring       ID     `json:"ring"`
	Zone       string `json:"zone"`
	Admin      bool   `json:"admin"`
	ClientOnly bool   `json:"client_only"`
	// Recovery is set only when a peer reports that it has started from a kit. It says which settings came back besides
	// the role and the zone, and which did not.
	Recovery string `json:"recovery,omitempty"`
}

// State is what a peer owns and holds.
type State struct {
	Peer Status `json:"peer"`
	// Capacity is nil when unlimited.
	Capacity *int64 `json:"capacity_bytes"`
	Used     int64  `json:"used_bytes"`
	// Health is that of the peer's own backups.
	Health Health `json:"health"`
	// Stale is set when the ring did not answer in time, so that some perceived
	// degrees of own chunks are the last known ones.
	Stale  bool          `json:"stale"`
	Files  []File        `json:"files"`
	Stored []StoredChunk `json:"stored"`
	// Successor is nil on a peer that is alone.
	Successor       *Peer            `json:"successor"`
	SuccessorChunks []SuccessorChunk `json:"successor_chunks"`
	Repair          Repair           `json:"repair"`
	Schedules       []Schedule       `json:"schedules"`
	// Problems lists all that is wrong, the worst first, and Verdict sums it up.
	Problems []Finding `json:"problems"`
	Verdict  Verdict   `json:"verdict"`
	// Warnings has a sentence for each of Problems.
	Warnings []string `json:"warnings"`
}

// File is a backed-up path.
type File struct {
	Path Path `json:"path"`
	ID   ID   `json:"id"`
	// Degree, Bytes and Time are those of the newest snapshot.
	Degree    Degree    `json:"degree"`
	Bytes     int64     `json:"bytes"`
	Time      time.Time `json:"time"`
	Snapshots int       `json:"snapshots"`
	Health    Health    `json:"health"`
	// Spare is how many more holders its weakest chunk can lose. It is negative when one is lost, and
	// says nothing while Health is Unknown.
	Spare int `json:"spare"`
	// SurvivesZoneLoss is nil unless the ring has several zones.
	SurvivesZoneLoss *bool `json:"survives_zone_loss"`
	// Chunks lists all that the path's snapshots need.
	Chunks []OwnChunk `json:"chunks"`
}

// OwnChunk is a chunk of the peer's own backups.
type OwnChunk struct {
	ID ID `json:"id"`
	// Degree is higher than the file's if the chunk is shared with a safer backup.
	Degree    Degree `json:"degree"`
	Perceived int    `json:"perceived_degree"`
}

// StoredChunk is a copy or shard that the peer holds for another member.
type StoredChunk struct {
	ID        ID     `json:"id"`
	FileID    ID     `json:"file_id"`
	Number    uint32 `json:"number"`
	Size      int64  `json:"size_bytes"`
	Degree    Degree `json:"degree"`
	Shard     int    `json:"shard"`
	Perceived int    `json:"perceived_degree"`
	// Role is "primary" on the chunk's responsible peer, else "replica".
	Role string `json:"role"`
}

// SuccessorChunk is a chunk that the peer's successor holds.
type SuccessorChunk struct {
	ID     ID     `json:"id"`
	FileID ID     `json:"file_id"`
	Number uint32 `json:"number"`
}

// Repair is what a peer does for the chunks that it is responsible for.
type Repair struct {
	// Waiting chunks are below their degree, and their holders may yet return.
	Waiting int `json:"waiting"`
	// Running chunks are queued for repair or under it.
	Running int `json:"running"`
	// Blocked chunks lack a peer that could take a copy, or a copy to start from.
	Blocked int `json:"blocked"`
	// BytesSent counts what this peer has sent for repairs since it started.
	BytesSent int64 `json:"bytes_sent"`
}

// ReclaimRequest sets the space lent to others.
type ReclaimRequest struct {
	Capacity Size `json:"capacity_bytes"`
	// Force drops copies that no other peer can take over.
	Force bool `json:"force,omitempty"`
	// MaxLast, unless nil, is how many last copies Force may drop, such as the number in a preview. If more would go,
	// none is dropped.
	MaxLast *int `json:"max_last,omitempty"`
}

// LeaveRequest takes a peer out of the ring for good.
type LeaveRequest struct {
	// Force leaves even if some copies could not be handed over.
	Force bool `json:"force,omitempty"`
	// MaxLast is as in ReclaimRequest.
	MaxLast *int `json:"max_last,omitempty"`
}

// ReclaimResult says what became of a holder's copies.
type ReclaimResult struct {
	Outcome
	// Capacity is nil when unlimited.
	Capacity   *int64 `json:"capacity_bytes"`
	Used       int64  `json:"used_bytes"`
	HandedOver int    `json:"handed_over"`
	// Dropped counts copies given up by force, with no replacement.
	Dropped int `json:"dropped"`
	// Kept counts copies that stay although they exceed the capacity.
	Kept int `json:"kept"`
	// Owners says whose the dropped or kept copies are.
	Owners []Copies `json:"owners"`
}

// ScrubResult says what a check of every held copy found.
type ScrubResult struct {
	Outcome
	Checked  int   `json:"checked"`
	Bytes    int64 `json:"bytes"`
	Bad      int   `json:"bad"`
	Replaced int   `json:"replaced"`
}
