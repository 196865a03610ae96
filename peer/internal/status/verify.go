package status

import (
	"context"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
)

// Verification is what one VERIFY has learnt from the holders.
type Verification struct {
	// Backups has the paths that it has finished.
	Backups
	// Rot has the damaged copies that it has read, by their holders.
	Rot map[client.ID]Rot
}

// NoteRot takes in the damage that a VERIFY --read-data has found, also if it did not get to its end.
func (w *Watch) NoteRot(v Verification) {
	w.memory.noteRead(v.Rot, Facts{Backups: v.Backups}.paths(func(Path) bool { return true }), wallClock())
}

// Explain adds the problems of the verified paths to the result of VERIFY. It judges them by the same rules as STATE, from
// the counts that VERIFY has made. It waits at most timeout for the members.
func (w *Watch) Explain(ctx context.Context, timeout time.Duration, req client.VerifyRequest, v Verification, result *client.VerifyResult) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	f := w.gather(w.attendance.call(ctx, func(int) time.Duration { return 0 }))
	f.Backups, f.Fresh = v.Backups, true
	f.Schedules = slices.DeleteFunc(slices.Clone(f.Schedules), func(s client.Schedule) bool {
		return req.Path != "" && !reader.Related(string(s.Backup.Path), string(req.Path))
	})
	result.Problems = slices.DeleteFunc(problems(f), func(p client.Finding) bool { return ruleOf(p.Kind).scope == ofPeer })
	w.memory.date(result.Problems, func(client.Kind) bool { return false })
	for _, p := range result.Problems {
		switch scope := ruleOf(p.Kind).scope; {
		case scope == ofChunks, p.Kind == "revoked" && result.Health != client.Healthy:
			result.Missing = append(result.Missing, p.String())
		case scope == ofBackups:
			result.Notices = append(result.Notices, p.String())
		}
	}
}
