// Package peer is the ringvault daemon. Programs drive a running peer through
// package client.
package peer

import (
	"context"
	cryptorand "crypto/rand"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"gopkg.in/natefinch/lumberjack.v2"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/identity"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/peer/internal/api/control"
	"github.com/ringvault/ringvault/peer/internal/node"
	"github.com/ringvault/ringvault/peer/internal/timing"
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
func Run(ctx context.Context, opts Options) (err error) {
	dir, err := home.Dir(opts.Home, opts.Name)
	if err != nil {
		return err
	}
	_, statErr := os.Lstat(dir)
	unlock, err := home.Lock(dir)
	if err != nil {
		return err
	}
	logFile := &lumberjack.Logger{Filename: filepath.Join(dir, "peer.log"), MaxSize: 2, MaxBackups: 2}
	defer func() {
		err = errors.Join(err, logFile.Close(), unlock())
		// A newcomer that did not get in leaves nothing behind.
		if _, member, _ := identity.Load(dir); statErr != nil && !member {
			err = errors.Join(err, os.RemoveAll(dir))
		}
	}()
	cfg := node.Config{
		Dir: dir, Overrides: opts.Settings, Entry: node.Entry{Join: opts.Join, NewRing: opts.NewRing, Kit: opts.Kit},
		Timing: timing.Default(), Random: systemRandom{}, Log: logFile, Ready: opts.Ready,
		ListenUDP: func(address *net.UDPAddr) (net.PacketConn, error) { return net.ListenUDP("udp", address) },
		Siblings:  func(ctx context.Context) ([]node.Sibling, error) { return siblings(ctx, filepath.Dir(dir)) },
		Serve:     func(s control.Services, log *slog.Logger) (io.Closer, error) { return control.Serve(dir, s, log) },
	}
	if opts.Log != nil {
		cfg.Log = io.MultiWriter(opts.Log, logFile)
	}
	return node.Run(ctx, cfg)
}

// systemRandom implements node.Random. Keys come from the operating system.
type systemRandom struct{}

func (systemRandom) Read(b []byte) (int, error) { return cryptorand.Read(b) }
func (systemRandom) Uint64() uint64             { return rand.Uint64() }

// siblings asks each peer of a home, through its socket, whether it is running.
func siblings(ctx context.Context, dir string) ([]node.Sibling, error) {
	names, err := home.Peers(dir)
	all := make([]node.Sibling, len(names))
	var asking sync.WaitGroup
	for i, name := range names {
		asking.Go(func() {
			c := client.New(filepath.Join(dir, name))
			if status, err := c.Status(ctx); err == nil {
				all[i] = node.Sibling{Status: status, Invite: c.Invite}
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(all, func(p node.Sibling) bool { return p.Invite == nil }), err
}
