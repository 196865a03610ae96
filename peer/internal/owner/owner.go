// Package owner manages a member's own backups, as paths and snapshots. It makes, restores, verifies and deletes them,
// and says how healthy they are.
package owner

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/reader"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/owner/catalogue"
	"github.com/ringvault/ringvault/peer/internal/owner/prune"
	"github.com/ringvault/ringvault/peer/internal/owner/repository"
	"github.com/ringvault/ringvault/peer/internal/owner/retention"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/peer/internal/transfer"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

// maxJobs bounds the backups that run at once, and the restores. Further ones wait.
const maxJobs = 4

// Config sets up an Owner.
type Config struct {
	Keys       *chunker.Keys
	DB         *state.DB
	Catalogue  *catalogue.Catalogue
	Repository *repository.Repository
	Roster     *roster.Roster
	Records    *records.Client
	Table      *overlay.Table
	Transfer   *transfer.Client
	// Home is left out of every backup.
	Home string
	// KitPrinted reports whether the user has been given a recovery kit, and Revoked whether the member was shut out.
	KitPrinted func() bool
	Revoked    func(context.Context) bool
	// Scheduled gives the retention rules of a path's schedules.
	Scheduled func(client.Path) ([]retention.Rules, error)
	Report    func(events.Event)
	Timing    timing.Timing
	Log       *slog.Logger
}

// Owner has one part for each kind of request about the member's own backups.
type Owner struct {
	*Archiver
	*Restorer
	*Deleter
	*Verifier
	*Monitor
	upkeep upkeep
}

// New builds the parts. It does no I/O.
func New(c Config) (o Owner) {
	repo, index := c.Repository, c.DB.Index()
	paths, lister := paths{c.Catalogue, c.Keys}, lister{c.Catalogue, c.Revoked}
	pruner := prune.Pruner{Repository: repo, Index: index, Catalogue: c.Catalogue, Records: c.Records, Key: c.Keys.Signing()}
	// The names of the shelves are part of the format of state.db.
	pending := &pendingWork{shelf: c.DB.Shelf("chores")}
	usage := &chunkUsage{
		repo: repo, index: index, newMarker: pruner.NewMarker, shelf: c.DB.Shelf("needs"),
		walking: semaphore.NewWeighted(1), broken: map[protocol.FileID]time.Time{}, weak: map[protocol.FileID]bool{},
	}
	o.Archiver = &Archiver{
		keys: c.Keys, catalogue: c.Catalogue, repo: repo, roster: c.Roster, index: index, paths: paths, usage: usage, pending: pending,
		home: c.Home, kitPrinted: c.KitPrinted, revoked: c.Revoked, log: c.Log, jobs: semaphore.NewWeighted(maxJobs),
	}
	o.Restorer = &Restorer{reader.Reader{Catalogue: lister, Pieces: repo.Pieces(), Explain: lister.revoked.explainLoss}, semaphore.NewWeighted(maxJobs)}
	o.Deleter = &Deleter{
		catalogue: c.Catalogue, repo: repo, index: index, pruner: pruner, paths: paths, usage: usage, pending: pending,
		abandonAfter: c.Timing.Abandon, revoked: c.Revoked, scheduled: c.Scheduled, running: semaphore.NewWeighted(1),
	}
	o.Verifier = &Verifier{
		catalogue: c.Catalogue, repo: repo, index: index, transfer: c.Transfer, paths: paths, usage: usage, lister: lister,
		nameOf: c.Roster.Name, revoked: c.Revoked, report: c.Report,
	}
	o.Monitor = &Monitor{
		repo: repo, roster: c.Roster, transfer: c.Transfer, paths: paths, usage: usage, log: c.Log, recounts: make(chan chan bool),
	}
	o.upkeep = upkeep{catalogue: c.Catalogue, repo: repo, deleter: o.Deleter, table: c.Table, roster: c.Roster, timing: c.Timing, log: c.Log, failure: new(atomic.Pointer[string])}
	return o
}

// Loops lists the work that runs in the background until its context ends.
func (o Owner) Loops() []func(context.Context) {
	return []func(context.Context){o.serveRecounts, o.upkeep.maintain, o.upkeep.resume}
}
