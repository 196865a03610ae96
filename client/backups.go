package client

import (
	"time"

	"github.com/ringvault/ringvault/internal/controlsock"
)

// Progress is how far a long request has come. Totals are 0 while unknown.
type Progress struct {
	Bytes      int64 `json:"bytes"`
	TotalBytes int64 `json:"total_bytes"`
	Files      int64 `json:"files"`
}

// Problem names a file that was not handled in full, and why.
type Problem struct {
	Path   Path   `json:"path"`
	Reason string `json:"reason"`
}

// Outcome is part of every result that can be done in part.
type Outcome struct {
	// Missing has a sentence for each thing that was not done. It is empty if the request was done
	// in full.
	Missing []string `json:"missing"`
	// Notices are remarks for the user that do not make the result partial.
	Notices []string `json:"notices"`
}

// BackupRequest asks for a snapshot.
type BackupRequest struct {
	// Path is absolute. For a stream, it is the name to keep it under.
	Path Path `json:"path"`
	// Degree is three copies if zero.
	Degree Degree `json:"degree"`
	// Excludes are the lines of a gitignore file.
	Excludes      []Path `json:"excludes,omitempty"`
	OneFileSystem bool   `json:"one_file_system,omitempty"`
	// Note is shown with the snapshot. It has up to 1024 bytes.
	Note Path `json:"note,omitempty"`
}

// BackupResult describes a new snapshot.
type BackupResult struct {
	Outcome
	Snapshot  SnapshotID `json:"snapshot"`
	Path      Path       `json:"path"`
	Degree    Degree     `json:"degree"`
	Files     int64      `json:"files"`
	Bytes     int64      `json:"bytes"`
	BytesRead int64      `json:"bytes_read"`
	// BytesNew counts sealed bytes that the ring did not have, before redundancy.
	BytesNew int64 `json:"bytes_new"`
	// Skipped names files that were left out or kept changing. A very long
	// list is cut; Missing has the count.
	Skipped []Problem `json:"skipped"`
	// StoredAt lists the degrees of the snapshot's chunks. Data that the ring had already keeps its own.
	StoredAt []Degree `json:"stored_at"`
	// Unmounted lists where earlier backups of the path found a disk, and this one did not.
	Unmounted []Path `json:"unmounted"`
}

// Selection picks something that was backed up.
type Selection struct {
	// Path is a backed-up path, or lies inside one. If it is empty, Snapshot's own path is meant.
	Path Path `json:"path"`
	// Snapshot may be any unique prefix. If empty or "latest", the newest snapshot that has Path is meant.
	Snapshot SnapshotID `json:"snapshot,omitempty"`
}

// RestoreRequest asks for a file or directory to be restored.
type RestoreRequest struct {
	Selection
	// Dest is absolute. If empty, the item returns to Path, or to Path with
	// ".restored" added if something is there and Overwrite is false.
	// Only a directory is restored to a Dest that ends in a separator.
	Dest      Path `json:"dest,omitempty"`
	Overwrite bool `json:"overwrite,omitempty"`
	// DryRun changes nothing, and says what would be restored and replaced.
	DryRun bool `json:"dry_run,omitempty"`
}

// RestoreResult says what was restored.
type RestoreResult struct {
	Outcome
	Snapshot SnapshotID `json:"snapshot"`
	Dest     Path       `json:"dest"`
	Files    int64      `json:"files"`
	Bytes    int64      `json:"bytes"`
	Failed   []Problem  `json:"failed"`
	// DryRun says that nothing was changed, and that the counts are of what would be done.
	DryRun   bool     `json:"dry_run"`
	Replaced Replaced `json:"replaced"`
}

// Replaced describes the existing files that a restore writes over. Only a dry run fills in more than Files.
type Replaced struct {
	Files int64 `json:"files"`
	// Newer counts those modified later than the snapshot's, and Different the others whose type, size or time differs.
	Newer     int64 `json:"newer"`
	Different int64 `json:"different"`
	// Examples names a few: first the newer ones, then the different ones.
	Examples []Path `json:"examples"`
}

// Retention says which snapshots of a path to keep: those that any rule keeps.
// Hours, days, weeks, months and years are those of the peer's time zone that have a snapshot.
type Retention struct {
	Last    int `json:"last,omitempty"`
	Hourly  int `json:"hourly,omitempty"`
	Daily   int `json:"daily,omitempty"`
	Weekly  int `json:"weekly,omitempty"`
	Monthly int `json:"monthly,omitempty"`
	Yearly  int `json:"yearly,omitempty"`
	// Within keeps what is this close to the newest snapshot.
	Within time.Duration `json:"within_ns,omitempty"`
	// MaybeMonths says that Within was written with a bare "m", which means minutes but may have been meant as months.
	// A schedule then deletes nothing if Within is shorter than the pause between its runs.
	MaybeMonths bool `json:"maybe_months,omitempty"`
}

// route gives the route for a request with these rules. A peer of the first release would ignore the rules that it does
// not know, and delete what they keep, so those take a route that it refuses.
func (r *Retention) route(name string) string {
	if r != nil && (r.Hourly != 0 || r.Yearly != 0) {
		return name + controlsock.AllRules
	}
	return name
}

// DeleteRequest removes every snapshot of Path, or only Snapshot, or those that Keep does not keep.
type DeleteRequest struct {
	Selection
	Keep   *Retention `json:"keep,omitempty"`
	DryRun bool       `json:"dry_run,omitempty"`
	// AcceptGap goes on although entries of the catalogue, or data that a snapshot needs, cannot be found. What only
	// those entries need is then freed. With it, Path may be empty.
	AcceptGap bool `json:"accept_gap,omitempty"`
	// Only, unless nil, spares every snapshot that it does not list. With the Deleted of a dry run, it keeps the request
	// from taking more than the user was shown.
	Only *[]SnapshotID `json:"only,omitempty"`
}

// DeleteResult says what was deleted. After a dry run only the lists of snapshots are filled in.
type DeleteResult struct {
	Outcome
	// DryRun says that nothing was changed, and that Deleted lists what would be deleted.
	DryRun  bool       `json:"dry_run"`
	Deleted []Snapshot `json:"deleted"`
	Kept    []Snapshot `json:"kept"`
	// Chunks counts the chunks that got a tombstone.
	Chunks int `json:"chunks"`
	// BytesFreed counts sealed bytes before redundancy, less what repacking wrote.
	BytesFreed int64 `json:"bytes_freed"`
}

// SnapshotID names a snapshot.
type SnapshotID string

// Snapshot is one backup of one path.
type Snapshot struct {
	ID     SnapshotID `json:"id"`
	Path   Path       `json:"path"`
	Time   time.Time  `json:"time"`
	Degree Degree     `json:"degree"`
	Files  int64      `json:"files"`
	Bytes  int64      `json:"bytes"`
	// Skipped counts files that the backup left out or that kept changing.
	Skipped int64 `json:"skipped_count"`
	// Fork marks the newest snapshot of each branch, if backups of the path were made without knowing of each other.
	Fork bool `json:"fork,omitempty"`
	// Pinned spares it from every deletion.
	Pinned bool `json:"pinned"`
	Note   Path `json:"note,omitempty"`
	// LastCopyOf is a path that it has and later backups did not see, if there is one. Retention rules then spare it.
	LastCopyOf Path `json:"last_copy_of,omitempty"`
	// Reason says why it stays or goes. Only a DeleteResult has it.
	Reason string `json:"reason,omitempty"`
}

// PinResult describes a snapshot after it was pinned or unpinned.
type PinResult struct {
	Outcome
	Snapshot Snapshot `json:"snapshot"`
}

// SnapshotsResult lists snapshots, oldest first.
type SnapshotsResult struct {
	Outcome
	Snapshots []Snapshot `json:"snapshots"`
}

// ListRequest asks for the contents of a directory in a snapshot, or for one file.
type ListRequest struct {
	Selection
	Recursive bool `json:"recursive,omitempty"`
}

// Entry is one item of a snapshot.
type Entry struct {
	Path Path `json:"path"`
	// Type is "file", "dir", "symlink", "fifo", "chardev" or "blockdev".
	Type string `json:"type"`
	// Mode has the Unix permission, set-ID and sticky bits.
	Mode uint32 `json:"mode"`
	Size int64  `json:"size_bytes"`
	// Modified is in seconds since 1970, which unlike RFC 3339 fits any file's time.
	Modified int64 `json:"modified_unix"`
	Target   Path  `json:"target,omitempty"`
}

// DiffRequest compares two snapshots.
type DiffRequest struct {
	From SnapshotID `json:"from"`
	To   SnapshotID `json:"to"`
}

// Change is one difference between two snapshots.
type Change struct {
	Path Path `json:"path"`
	// Change is "added", "removed", "modified" or "metadata".
	Change string `json:"change"`
}

// VerifyRequest asks holders about the snapshots of Path, or of all paths if it is empty.
type VerifyRequest struct {
	Path     Path `json:"path,omitempty"`
	ReadData bool `json:"read_data,omitempty"`
}

// VerifyResult is what the holders answered.
type VerifyResult struct {
	Outcome
	Health   Health `json:"health"`
	Chunks   int    `json:"chunks"`
	Degraded int    `json:"degraded"`
	Lost     int    `json:"lost"`
	// BadCopies counts bodies that failed their check when read.
	BadCopies int `json:"bad_copies"`
	// DegradedPaths are the backed-up paths that need a degraded chunk, and no lost one.
	DegradedPaths []Path `json:"degraded_paths"`
	// LostFiles cannot be restored now. A very long list is cut.
	LostFiles []Problem `json:"lost_files"`
	// Problems are those of State.Problems that concern the paths verified.
	Problems []Finding `json:"problems"`
}

// KitResult holds the recovery kit. It is the member's secret.
type KitResult struct {
	Kit string `json:"kit"`
}

// Schedule is a backup that the peer runs by itself.
type Schedule struct {
	// ID, Next, Last, Paused, Warning and Notices are set by the peer.
	ID int `json:"id"`
	// Cron has five fields, or is a word such as "@daily". It is read in the peer's time zone.
	Cron   string        `json:"cron"`
	Backup BackupRequest `json:"backup"`
	// Keep, if not nil, thins out the path's snapshots after each run.
	Keep *Retention `json:"keep"`
	// OnFailure is a shell command to run when a backup fails.
	OnFailure string    `json:"on_failure"`
	Next      time.Time `json:"next"`
	// Last is nil until the first run.
	Last *ScheduleRun `json:"last"`
	// Paused says that it does not run until it is resumed, as after a recovery. Next is then zero.
	Paused bool `json:"paused"`
	// Warning, unless empty, says why Keep is not applied.
	Warning string `json:"warning,omitempty"`
	// Notices are remarks on the request that added or resumed it.
	Notices []string `json:"notices,omitempty"`
}

// ScheduleRun is how one run of a schedule went.
type ScheduleRun struct {
	Time     time.Time  `json:"time"`
	Snapshot SnapshotID `json:"snapshot"`
	// Error is empty unless the run failed or was done in part.
	Error   string `json:"error"`
	Partial bool   `json:"partial"`
	// KeepError is the part of Error that says why the retention rules could not be applied.
	KeepError string `json:"keep_error,omitempty"`
}
