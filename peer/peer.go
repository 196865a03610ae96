// Package peer is the ringvault daemon. Programs drive a running peer through
// package client.
package peer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"

	"gopkg.in/natefinch/lumberjack.v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
)

// Options say which peer to run, and how a new one gets into a ring. With none
// of Join, NewRing and Kit, it joins a running peer of its home or else founds a ring.
type Options struct {
	// Home is the directory that holds the peer's folder, Name.
	Home, Name string
	// Settings are laid over those in the folder, and remembered once the peer has started.
	Settings settings.Overrides
	// Join is a ticket or the name of a running peer of the home. With Kit, it may be the address of any peer of the ring.
	Join    string
	NewRing bool
	// Kit is the text of a recovery kit.
	Kit string
	// Log, unless nil, gets what the peer writes to its own log.
	Log io.Writer
	// Ready, unless nil, is called once, when the peer takes requests.
	Ready func(client.Status)
}

// Run runs a peer until ctx ends or it is told to stop, and then returns nil.
func Run(ctx context.Context, opts Options) error {
	return (&site{Options: opts, timing: timing.Default()}).run(ctx)
}

func (s *site) run(ctx context.Context) (err error) {
	opts := s.Options
	if s.dir, err = home.Dir(opts.Home, opts.Name); err != nil {
		return err
	}
	s.Home = filepath.Dir(s.dir)
	_, statErr := os.Lstat(s.dir)
	unlock, err := home.Lock(s.dir)
	if err != nil {
		return err
	}
	logFile := &lumberjack.Logger{Filename: filepath.Join(s.dir, "peer.log"), MaxSize: 2, MaxBackups: 2}
	defer func() {
		err = errors.Join(err, logFile.Close(), unlock())
		// A newcomer that did not get in leaves nothing behind.
		if _, member, _ := identity.Load(s.dir); statErr != nil && !member {
			err = errors.Join(err, os.RemoveAll(s.dir))
		}
	}()
	if s.settings, err = settings.Load(s.dir); err != nil {
		return err
	}
	s.settings = s.settings.With(opts.Settings)
	var out io.Writer = logFile
	if opts.Log != nil {
		out = io.MultiWriter(opts.Log, logFile)
	}
	s.log = slog.New(slog.NewMultiHandler(slog.NewTextHandler(out, &slog.HandlerOptions{Level: s.settings.LogLevel}), s.journal.Handler()))
	if s.notebook, err = identity.OpenNotebook(s.dir); errors.Is(err, protocol.ErrNewerFormat) {
		return err
	} else if err != nil {
		s.log.Warn("the peer's memory of its ring is lost", "cause", err)
	}
	if s.notebook.Read().Left {
		return &client.Error{Code: client.Left, Message: fmt.Sprintf("%s has left its ring for good", opts.Name), Hint: fmt.Sprintf("remove %s to use the name again", s.dir)}
	}
	for {
		err := s.runOnce(ctx)
		switch {
		case errors.Is(err, errRestart):
			s.Options = Options{Home: s.Home, Name: s.Name}
		case ctx.Err() != nil && errors.Is(err, context.Cause(ctx)):
			return nil
		default:
			return err
		}
	}
}

// site is what stays the same while the process runs, also when JOIN moves the peer to another ring.
type site struct {
	Options
	dir      string
	settings settings.Settings
	timing   timing.Timing
	notebook *identity.Notebook
	log      *slog.Logger
	journal  events.Journal
	// webPort is 0 until the web page has been opened.
	webPort int
	// rewire, unless nil, may replace handlers before the peer serves.
	rewire func(*parts)
}
