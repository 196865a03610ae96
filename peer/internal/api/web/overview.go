package web

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/status"
)

const (
	// statusWait is short, so that jobs keep moving on the page while the ring is slow to answer.
	statusWait = 700 * time.Millisecond
	maxPaths   = 200
)

type overviewView struct {
	Name     string          `json:"name"`
	Self     client.ID       `json:"self"`
	Now      time.Time       `json:"now"`
	Counted  time.Time       `json:"counted,omitzero"`
	Verdict  status.Verdict  `json:"verdict"`
	Stale    bool            `json:"stale"`
	Spare    int             `json:"spare"`
	Last     time.Time       `json:"last,omitzero"`
	Chunks   status.Chunks   `json:"chunks"`
	Warnings []string        `json:"warnings,omitempty"`
	Members  []client.Member `json:"members,omitempty"`
	// Backups has up to maxPaths of the paths, lost and degraded ones first. Paths counts all.
	Backups   []backupView   `json:"backups,omitempty"`
	Paths     int            `json:"paths"`
	Repair    client.Repair  `json:"repair"`
	Jobs      []events.Job   `json:"jobs"`
	Schedules []scheduleView `json:"schedules,omitempty"`
	Events    []events.Entry `json:"events"`
}

type backupView struct {
	pathView
	Degree           client.Degree `json:"degree"`
	Bytes            int64         `json:"bytes"`
	Time             time.Time     `json:"time"`
	Snapshots        int           `json:"snapshots"`
	Health           client.Health `json:"health"`
	Spare            int           `json:"spare"`
	SurvivesZoneLoss *bool         `json:"survives_zone_loss"`
}

// scheduleView leaves out the command for failures, which may hold a secret.
type scheduleView struct {
	Path string              `json:"path"`
	Cron string              `json:"cron"`
	Next time.Time           `json:"next"`
	Last *client.ScheduleRun `json:"last"`
}

func (s server) overview(r *http.Request) (overviewView, error) {
	o := s.Watch.Look(r.Context(), statusWait)
	b := o.Backups
	v := overviewView{
		Name: o.Peer.Name, Self: o.Peer.ID, Now: time.Now(), Counted: o.Counted, Verdict: o.Verdict,
		Stale: b.Stale, Spare: b.Spare, Last: b.Last, Chunks: b.Chunks, Warnings: b.Warnings,
		Members: o.Members, Paths: len(b.Paths), Repair: o.Repair, Events: s.Journal.Events(),
	}
	v.Jobs, _ = s.Journal.Jobs()
	order := map[client.Health]int{client.Lost: -2, client.Degraded: -1}
	paths := slices.SortedStableFunc(slices.Values(b.Paths), func(a, b client.File) int { return cmp.Compare(order[a.Health], order[b.Health]) })
	for _, f := range paths[:min(len(paths), maxPaths)] {
		v.Backups = append(v.Backups, backupView{viewOf(f.Path, f.Path), f.Degree, f.Bytes, f.Time, f.Snapshots, f.Health, f.Spare, f.SurvivesZoneLoss})
	}
	for _, schedule := range o.Schedules {
		v.Schedules = append(v.Schedules, scheduleView{schedule.Backup.Path.String(), schedule.Cron, schedule.Next, schedule.Last})
	}
	return v, nil
}
