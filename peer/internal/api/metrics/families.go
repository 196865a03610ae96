package metrics

import (
	"math"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/status"
)

func (s *scrape) problems(o status.Overview) {
	verdict := s.gauge("verdict", "1 for the verdict that STATE and the web page show, else 0.", "level")
	for _, level := range status.Levels() {
		verdict(oneIf(level == o.Verdict.Level), string(level))
	}
	problems := s.gauge("problems", "Entries in the list of problems.", "kind", "severity")
	for _, kind := range status.Kinds() {
		count := 0.0
		for _, p := range o.Problems {
			count += oneIf(p.Kind == kind)
		}
		problems(count, string(kind), string(status.SeverityOf(kind)))
	}
}

func (s *scrape) backups(o status.Overview) {
	chunks := s.gauge("chunks", "Chunks of this member's own backups.", "health")
	chunks(float64(o.Counts.Healthy), string(client.Healthy))
	chunks(float64(o.Counts.Degraded), string(client.Degraded))
	chunks(float64(o.Counts.Lost), string(client.Lost))
	chunks(float64(o.Counts.Unknown), string(client.Unknown))
	s.gauge("chunks_stale", "1 if the ring has not confirmed the health of the own chunks.")(oneIf(o.Stale || o.Catalogue.Gaps > 0 || o.Catalogue.Superseded))
	s.gauge("backups", "Backed-up paths.")(float64(len(o.Files)))
	last := 0.0
	if len(o.Files) > 0 {
		last = float64(o.Last.Unix())
	}
	if len(o.Files) > 0 && o.Health != client.Unknown {
		s.gauge("spare_peers", "How many more holders the weakest own chunk can lose. Negative if one is lost.")(float64(o.Spare))
	}
	s.gauge("last_backup_timestamp_seconds", "When the newest snapshot was begun, or 0 if there is none.")(last)
	failing := 0.0
	for _, schedule := range o.Schedules {
		failing += oneIf(schedule.Last != nil && schedule.Last.Snapshot == "")
	}
	s.gauge("schedules_failing", "Schedules whose last run made no snapshot.")(failing)
}

func (s *scrape) holder(o status.Overview) {
	l := o.Local
	capacity := math.Inf(1)
	if l.Capacity != nil {
		capacity = float64(*l.Capacity)
	}
	s.gauge("capacity_bytes", "Space lent to other members, or +Inf.")(capacity)
	s.gauge("used_bytes", "Space that other members' chunks take.")(float64(l.Used))
	s.gauge("room_bytes", "Space that this peer can still take, by its capacity and its disk.")(float64(l.Room))
	s.gauge("held_chunks", "Copies and shards held for other members.")(float64(l.Held))
	backlog := s.gauge("repair_backlog_chunks", "Chunks below their degree for which this peer is responsible.", "phase")
	backlog(float64(l.Repair.Waiting), "waiting")
	backlog(float64(l.Repair.Running), "running")
	backlog(float64(l.Repair.Blocked), "blocked")
	s.counter("repair_bytes", "Bytes that this peer has sent for repairs.")(float64(l.Repair.BytesSent))
	s.gauge("scrub_progress_ratio", "The part of the background scrub's pass that is done.")(l.Scrubbed)
	s.counter("scrub_bad_copies", "Damaged copies that were found on this peer, by a scrub or by a reader.")(float64(o.BadCopies))
}

func (s *scrape) ring(o status.Overview) {
	members := s.gauge("members", "Members of the ring.", "status")
	for _, status := range []string{"up", "down", "unknown", "client", "left", "revoked"} {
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
