package events

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringvault/ringvault/client"
)

const (
	maxEvents = 100
	maxText   = 600
	// maxShown bounds the jobs that Jobs lists. It lists the oldest, since those are running and later ones wait.
	maxShown = 20
)

// Tone says how much an event matters.
type Tone string

// The values of Tone.
const (
	Plain   Tone = "plain"
	Warning Tone = "warning"
	Failure Tone = "failure"
)

// Entry is an event in a journal.
type Entry struct {
	Event Event     `json:"-"`
	Time  time.Time `json:"time"`
	Tone  Tone      `json:"tone"`
	Text  string    `json:"text"`
	// Times counts how often it happened in a row.
	Times int `json:"times"`
}

// Job is a long request that has not ended.
type Job struct {
	client.Progress
	Kind JobKind `json:"kind"`
	// Subject is a path, made safe to show, or empty.
	Subject string    `json:"subject"`
	Started time.Time `json:"started"`
	// Moved is when the job began, or last made progress.
	Moved time.Time `json:"-"`
}

// Ending is a kind of job together with a result. The journal counts jobs by it.
type Ending struct {
	Kind   JobKind
	Result Result
}

// Journal keeps a peer's running jobs and its latest events, in memory and within bounds. Every peer has one, whether
// or not it serves the web page. The zero value is ready and logs nothing. It is safe for concurrent use.
type Journal struct {
	// Log, unless nil, gets a line for each event given to Record.
	Log *slog.Logger

	mu       sync.Mutex // guards the fields below, and the progress of each job
	events   []Entry
	jobs     []*Job
	endings  map[Ending]int
	observer func(Event)
}

// Observe has every later event that is given to Record passed to observer, in place of any earlier one. The observer
// runs in the goroutine that records the event, and must not block.
func (j *Journal) Observe(observer func(Event)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.observer = observer
}

// Record logs an event, and keeps it unless it is routine.
func (j *Journal) Record(e Event) {
	if level, message, attrs := e.describe(); j.Log != nil {
		j.Log.Log(context.Background(), level, message, attrs...)
	}
	j.add(e)
	j.mu.Lock()
	observer := j.observer
	j.mu.Unlock()
	if observer != nil {
		observer(e)
	}
}

// add keeps an event of level Info or above, merges it with an equal one just before, and evicts the oldest.
func (j *Journal) add(e Event) {
	level, text, attrs := e.describe()
	entry := Entry{Event: e, Time: time.Now(), Tone: Plain, Times: 1}
	switch {
	case level < slog.LevelInfo:
		return
	case level >= slog.LevelError:
		entry.Tone = Failure
	case level >= slog.LevelWarn:
		entry.Tone = Warning
	}
	var details []string
	for pair := range slices.Chunk(attrs, 2) {
		details = append(details, fmt.Sprintf("%v: %v", pair...))
	}
	if len(details) > 0 {
		text += " (" + strings.Join(details, ", ") + ")"
	}
	if len(text) > maxText {
		text = strings.ToValidUTF8(text[:maxText], "") + "…"
	}
	entry.Text = client.Path(text).String()
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.events) > 0 && j.events[0].Text == entry.Text {
		entry.Times += j.events[0].Times
		j.events[0] = entry
		return
	}
	j.events = slices.Insert(j.events[:min(len(j.events), maxEvents-1)], 0, entry)
}

// Events lists the recent events, newest first.
func (j *Journal) Events() []Entry {
	j.mu.Lock()
	defer j.mu.Unlock()
	return append([]Entry{}, j.events...)
}

// Jobs lists the oldest jobs that have not ended, and counts all.
func (j *Journal) Jobs() (oldest []Job, all int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	oldest = make([]Job, min(len(j.jobs), maxShown))
	for i := range oldest {
		oldest[i] = *j.jobs[i]
	}
	return oldest, len(j.jobs)
}

// Endings counts the jobs that have ended. It has every Ending, also those at zero.
func (j *Journal) Endings() map[Ending]int {
	j.mu.Lock()
	defer j.mu.Unlock()
	counts := map[Ending]int{}
	for _, kind := range kinds {
		for _, result := range results {
			counts[Ending{kind, result}] = j.endings[Ending{kind, result}]
		}
	}
	return counts
}

// Ended counts the jobs that have ended in any way.
func (j *Journal) Ended() (n int) {
	for _, count := range j.Endings() {
		n += count
	}
	return n
}
