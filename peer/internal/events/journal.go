// Package events remembers what a peer is doing and what has lately happened to it.
package events

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringvault/ringvault/client"
)

const (
	maxEvents = 100
	maxText   = 600
	// maxShown bounds the jobs that are reported. The oldest are those that run; the others wait.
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

// Event is something that happened.
type Event struct {
	Time time.Time `json:"time"`
	Tone Tone      `json:"tone"`
	Text string    `json:"text"`
	// Times counts how often it happened in a row.
	Times int `json:"times"`
}

// Job is a long request that has not ended.
type Job struct {
	client.Progress
	Kind Kind `json:"kind"`
	// Subject is a path, made safe to show, or empty.
	Subject string    `json:"subject"`
	Started time.Time `json:"started"`
}

// Ending is a kind of job with one way to end.
type Ending struct {
	Kind   Kind
	Result Result
}

// Journal is ready as its zero value, and safe for concurrent use.
type Journal struct {
	mu      sync.Mutex // guards the fields below, and the progress of each job
	events  []Event
	jobs    []*Job
	endings map[Ending]int
}

// Note adds an event, and forgets the oldest if there are too many.
func (j *Journal) Note(tone Tone, text string) {
	if len(text) > maxText {
		text = strings.ToValidUTF8(text[:maxText], "") + "…"
	}
	event := Event{Time: time.Now(), Tone: tone, Text: client.Path(text).String(), Times: 1}
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.events) > 0 && j.events[0].Text == event.Text {
		event.Times += j.events[0].Times
		j.events[0] = event
		return
	}
	j.events = slices.Insert(j.events[:min(len(j.events), maxEvents-1)], 0, event)
}

// Events lists the recent events, newest first.
func (j *Journal) Events() []Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	return append([]Event{}, j.events...)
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
