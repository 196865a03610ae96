package metrics

import (
	"math"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/status"
)

func (s *scrape) backups(o status.Overview) {
	b := o.Backups
	verdict := s.gauge("verdict", "1 for the verdict that the web page shows, else 0.", "level")
	for _, level := range status.Levels() {
		verdict(oneIf(level == o.Verdict.Level), string(level))
	}
	chunks := s.gauge("chunks", "Chunks of this member's own backups.", "health")
	chunks(float64(b.Chunks.Healthy), string(client.Healthy))
	chunks(float64(b.Chunks.Degraded), string(client.Degraded))
	chunks(float64(b.Chunks.Lost), string(client.Lost))
	s.gauge("chunks_stale", "1 if the ring has not confirmed the health of the own chunks.")(oneIf(b.Stale))
	s.gauge("backups", "Backed-up paths.")(float64(len(b.Paths)))
	last := 0.0
	if len(b.Paths) > 0 {
		last = float64(b.Last.Unix())
		s.gauge("spare_peers", "How many more holders the weakest own chunk can lose. Negative if one is lost.")(float64(b.Spare))
	}
	s.gauge("last_backup_timestamp_seconds", "When the newest snapshot was begun, or 0 if there is none.")(last)
	failing := 0.0
	for _, schedule := range o.Schedules {
		failing += oneIf(schedule.Last != nil && schedule.Last.Snapshot == "")
	}
	s.gauge("schedules_failing", "Schedules whose last run made no snapshot.")(failing)
}

func (s *scrape) holder(l status.Local) {
	capacity := math.Inf(1)
	if l.Capacity != nil {
		capacity = float64(*l.Capacity)
	}
	s.gauge("capacity_bytes", "Space lent to other members, or +Inf.")(capacity)
	s.gauge("used_bytes", "Space that other members' chunks take.")(float64(l.Used))
	s.gauge("held_chunks", "Copies and shards held for other members.")(float64(l.Held))
	backlog := s.gauge("repair_backlog_chunks", "Chunks below their degree for which this peer is responsible.", "phase")
	backlog(float64(l.Repair.Waiting), "waiting")
	backlog(float64(l.Repair.Running), "running")
	backlog(float64(l.Repair.Blocked), "blocked")
	s.counter("repair_bytes", "Bytes that this peer has sent for repairs.")(float64(l.Repair.BytesSent))
	s.gauge("scrub_progress_ratio", "The part of the background scrub's pass that is done.")(l.Scrubbed)
	s.counter("scrub_bad_copies", "Damaged copies that scrubs have found.")(float64(l.BadCopies))
}

func (s *scrape) ring(o status.Overview) {
	members := s.gauge("members", "Members of the ring.", "status")
	for _, status := range []string{"up", "down", "client", "left", "revoked"} {
		count := 0.0
		for _, m := range o.Members {
			count += oneIf(m.Status == status)
		}
		members(count, status)
	}
	s.counter("lookups", "Routed items that have ended at this peer.")(float64(o.Lookups))
	s.counter("lookup_hops", "Hops that those items took.")(float64(o.Hops))
	transfer := s.counter("transfer_bytes", "Bytes of bodies that this peer has sent to holders or fetched from them.", "direction")
	transfer(float64(o.Sent), "sent")
	transfer(float64(o.Received), "received")
}

func (s *scrape) jobs(journal *events.Journal) {
	_, running := journal.Jobs()
	s.gauge("jobs_running", "Jobs that run or wait for their turn.")(float64(running))
	ended := s.counter("jobs", "Jobs that have ended.", "kind", "result")
	for ending, count := range journal.Endings() {
		ended(float64(count), string(ending.Kind), string(ending.Result))
	}
}
