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
	// The page gets up to maxProblems problems, with up to maxListed entries in each of their lists.
	maxProblems = 30
	maxListed   = 10
)

type overviewView struct {
	Name     string         `json:"name"`
	Self     client.ID      `json:"self"`
	Now      time.Time      `json:"now"`
	Counted  time.Time      `json:"counted,omitzero"`
	Verdict  client.Verdict `json:"verdict"`
	Stale    bool           `json:"stale"`
	Spare    int            `json:"spare"`
	Last     time.Time      `json:"last,omitzero"`
	Chunks   status.Chunks  `json:"chunks"`
	Warnings []string       `json:"warnings,omitempty"`
	// Problems has the worst problems, and Warnings their sentences. AllProblems counts all.
	Problems    []client.Finding `json:"problems"`
	AllProblems int              `json:"all_problems"`
	Members     []status.Member  `json:"members,omitempty"`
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

// shown gives the first of some names, made safe to show.
func shown[Name ~string](names []Name) []Name {
	safe := make([]Name, min(len(names), maxListed))
	for i := range safe {
		safe[i] = Name(client.Path(names[i]).String())
	}
	return safe
}

// Overview serves the summary that the page polls, as at /api/overview. The caller must check the token.
func Overview(cfg Config) http.HandlerFunc { return answer(cfg.Log, server{Config: cfg}.overview) }

func (s server) overview(r *http.Request) (overviewView, error) {
	o, err := s.Watch.Look(r.Context(), statusWait)
	if err != nil {
		return overviewView{}, err
	}
	v := overviewView{
		Name: o.Peer.Name, Self: o.Peer.ID, Now: time.Now(), Counted: o.Counted, Verdict: o.Verdict,
		Stale: o.Stale, Spare: o.Spare, Last: o.Last, Chunks: o.Counts, Problems: []client.Finding{}, AllProblems: len(o.Problems),
		Members: o.Members, Paths: len(o.Files), Repair: o.Repair, Events: s.Journal.Events(),
	}
	for _, p := range o.Problems[:min(len(o.Problems), maxProblems)] {
		p.Members, p.Paths, p.Files = shown(p.Members), shown(p.Paths), shown(p.Files)
		v.Problems, v.Warnings = append(v.Problems, p), append(v.Warnings, p.String())
	}
	v.Jobs, _ = s.Journal.Jobs()
	order := map[client.Health]int{client.Lost: -2, client.Degraded: -1}
	paths := slices.SortedStableFunc(slices.Values(o.Files), func(a, b client.File) int { return cmp.Compare(order[a.Health], order[b.Health]) })
	for _, f := range paths[:min(len(paths), maxPaths)] {
		v.Backups = append(v.Backups, backupView{viewOf(f.Path, f.Path), f.Degree, f.Bytes, f.Time, f.Snapshots, f.Health, f.Spare, f.SurvivesZoneLoss})
	}
	for _, schedule := range o.Schedules {
		v.Schedules = append(v.Schedules, scheduleView{schedule.Backup.Path.String(), schedule.Cron, schedule.Next, schedule.Last})
	}
	return v, nil
}
