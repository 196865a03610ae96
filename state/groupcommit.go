package state

import "sync"

// groupCommit lets concurrent callers share one commit, and so one sync. A caller that finds it
// idle commits at once. Callers that arrive meanwhile queue up, and the first of them runs the next
// commit for all. It therefore needs no timer or goroutine, and the queue is no longer than the
// number of callers.
type groupCommit[T any] struct {
	limit  int64     // bounds the weight of a commit that has more than one job
	commit func([]T) // leaves each job's outcome in the job

	mu    sync.Mutex // guards queue
	queue []*waiter[T]
}

type waiter[T any] struct {
	job    T
	weight int64
	lead   chan bool // true: commit next; false: the job was committed
}

// do returns once a commit has dealt with job.
func (g *groupCommit[T]) do(job T, weight int64) {
	w := &waiter[T]{job: job, weight: weight, lead: make(chan bool, 1)}
	g.mu.Lock()
	g.queue = append(g.queue, w)
	first := len(g.queue) == 1
	g.mu.Unlock()
	if !first && !<-w.lead {
		return
	}
	jobs := g.next()
	g.commit(jobs)

	g.mu.Lock()
	defer g.mu.Unlock()
	for _, done := range g.queue[1:len(jobs)] {
		done.lead <- false
	}
	clear(g.queue[:len(jobs)])
	if g.queue = g.queue[len(jobs):]; len(g.queue) > 0 {
		g.queue[0].lead <- true
	}
}

func (g *groupCommit[T]) next() []T {
	g.mu.Lock()
	defer g.mu.Unlock()
	var jobs []T
	var weight int64
	for _, w := range g.queue {
		if weight += w.weight; weight > g.limit && len(jobs) > 0 {
			break
		}
		jobs = append(jobs, w.job)
	}
	return jobs
}
