//go:build linux

package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
)

// ring is peers with default settings, of which peer1 is the owner.
type ring struct {
	*processGroup
	home   local.Home
	degree string
	peers  []client.Status
}

func (b *bench) newRing(ctx context.Context, g *processGroup, degree string) (*ring, error) {
	return b.ringOf(ctx, g, local.DefaultPeers, degree)
}

// ringOf also resumes a ring that the crew has stopped.
func (b *bench) ringOf(ctx context.Context, g *processGroup, peers int, degree string) (*ring, error) {
	r := &ring{processGroup: g, home: local.Home{Dir: g.store, Binary: b.binary}, degree: degree}
	// The holders' folders are the store. The owner's is its cache, which no tool is charged for.
	g.cache = filepath.Join(g.store, "peer1")
	g.env = append(g.env, "RINGVAULT_HOME="+g.store)
	for i := range peers {
		status, err := r.start(ctx, fmt.Sprint("peer", i+1))
		if err != nil {
			return nil, err
		}
		r.peers = append(r.peers, status)
	}
	return r, r.home.AwaitWhole(ctx, r.peers)
}

func (r *ring) start(ctx context.Context, name string) (status client.Status, err error) {
	s := holder
	if name == "peer1" {
		s = owner
	}
	if err := r.startDaemon(ctx, s, r.home.Binary, name, "START", "--listen", r.host(s)+":0"); err != nil {
		return status, err
	}
	err = await(ctx, func() (err error) {
		status, err = r.home.Status(ctx, name)
		return err
	})
	return status, err
}

func (r *ring) backup(ctx context.Context, path string) error {
	return r.run(ctx, r.home.Binary, "peer1", "BACKUP", path, r.degree)
}

func (r *ring) restore(ctx context.Context, path, into string) (string, error) {
	dest := filepath.Join(into, filepath.Base(path))
	return dest, r.run(ctx, r.home.Binary, "peer1", "RESTORE", path, dest)
}
