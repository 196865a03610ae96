package events

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/control"
)

// Kind is what a job does.
type Kind string

// The values of Kind.
const (
	Backup   Kind = "backup"
	Restore  Kind = "restore"
	Download Kind = "download"
	Delete   Kind = "delete"
	Verify   Kind = "verify"
	Scrub    Kind = "scrub"
	Reclaim  Kind = "reclaim"
	Leave    Kind = "leave"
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
	kinds   = []Kind{Backup, Restore, Download, Delete, Verify, Scrub, Reclaim, Leave}
	results = []Result{Done, Partial, Failed, Cancelled}
)

// Running is a job in a journal, for the one who does it.
type Running struct {
	journal *Journal
	job     *Job
	relay   control.Progress
}

// Begin lists a job until its End. Its progress is passed on to relay, unless that is nil.
func (j *Journal) Begin(kind Kind, subject client.Path, relay control.Progress) Running {
	job := &Job{Kind: kind, Subject: subject.String(), Started: time.Now()}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.jobs = append(j.jobs, job)
	return Running{j, job, relay}
}

// Report is a control.Progress.
func (r Running) Report(p client.Progress) {
	r.journal.mu.Lock()
	r.job.Progress = p
	r.journal.mu.Unlock()
	if r.relay != nil {
		r.relay(p)
	}
}

// End turns the job, which ran under ctx, into an event.
func (r Running) End(ctx context.Context, outcome client.Outcome, err error) {
	result, tone, text := Done, Plain, "done"
	switch {
	case err != nil && ctx.Err() != nil:
		result, tone, text = Cancelled, Warning, "cancelled"
	case err != nil:
		result, tone, text = Failed, Failure, "failed: "+err.Error()
	case len(outcome.Missing) > 0:
		result, tone, text = Partial, Warning, "done in part: "+strings.Join(outcome.Missing, "; ")
	}
	if r.job.Subject != "" {
		text = "of " + r.job.Subject + " " + text
	}
	j := r.journal
	j.Note(tone, string(r.job.Kind)+" "+text)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.jobs = slices.DeleteFunc(j.jobs, func(job *Job) bool { return job == r.job })
	if j.endings == nil {
		j.endings = map[Ending]int{}
	}
	j.endings[Ending{r.job.Kind, result}]++
}
