package client

import "time"

// Schedule is a backup that the peer runs by itself.
type Schedule struct {
	// ID, Next and Last are set by the peer.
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
}

// ScheduleRun is how one run of a schedule went.
type ScheduleRun struct {
	Time     time.Time  `json:"time"`
	Snapshot SnapshotID `json:"snapshot"`
	// Error is empty unless the run failed or was done in part.
	Error   string `json:"error"`
	Partial bool   `json:"partial"`
}
