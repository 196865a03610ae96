package events

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/client"
)

// JobKind is what a job does.
type JobKind string

// The values of JobKind.
const (
	Backup   JobKind = "backup"
	Restore  JobKind = "restore"
	Download JobKind = "download"
	Delete   JobKind = "delete"
	Verify   JobKind = "verify"
	Scrub    JobKind = "scrub"
	Reclaim  JobKind = "reclaim"
	Leave    JobKind = "leave"
)

// Result is how a job ended.
type Result string

// The values of Result.
const (
	Done      Result = "done"
	Partial   Result = "partial"
	Failed    Result = "failed"
	Cancelled Result = "cancelled"
)

var (
	kinds   = []JobKind{Backup, Restore, Download, Delete, Verify, Scrub, Reclaim, Leave}
	results = []Result{Done, Partial, Failed, Cancelled}
)

// Running is the handle with which the goroutine that does a job reports its progress and its end.
type Running struct {
	journal *Journal
	job     *Job
	relay   func(client.Progress)
}

// Begin lists a job until its End. Its progress is passed on to relay, unless that is nil.
func (j *Journal) Begin(kind JobKind, subject client.Path, relay func(client.Progress)) Running {
	job := &Job{Kind: kind, Subject: subject.String(), Started: time.Now(), Moved: time.Now()}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.jobs = append(j.jobs, job)
	return Running{j, job, relay}
}

// Report notes how far the job has come.
func (r Running) Report(p client.Progress) {
	r.journal.mu.Lock()
	if p != r.job.Progress {
		r.job.Progress, r.job.Moved = p, time.Now()
	}
	r.journal.mu.Unlock()
	if r.relay != nil {
		r.relay(p)
	}
}

// End takes the job, which ran under ctx, off the list and records a JobEnded.
func (r Running) End(ctx context.Context, outcome client.Outcome, err error) {
	e := JobEnded{Ending: Ending{r.job.Kind, Done}, Subject: r.job.Subject}
	switch {
	case err != nil && ctx.Err() != nil:
		e.Result = Cancelled
	case err != nil:
		e.Result, e.Cause = Failed, err.Error()
	case len(outcome.Missing) > 0:
		e.Result, e.Cause = Partial, strings.Join(outcome.Missing, "; ")
	}
	j := r.journal
	j.add(e)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.jobs = slices.DeleteFunc(j.jobs, func(job *Job) bool { return job == r.job })
	if j.endings == nil {
		j.endings = map[Ending]int{}
	}
	j.endings[e.Ending]++
}
