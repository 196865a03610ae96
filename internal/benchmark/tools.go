//go:build linux

package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/local"
)

// programs says what each tool needs on PATH.
var programs = map[string][]string{"ringvault": nil, "floor": nil, "restic": {"restic", "rclone"}, "borg": {"borg"}, "kopia": {"kopia"}}

// ring is ringvault as a tool: peers with default settings, of which peer1 is the owner.
type ring struct {
	*processGroup
	home   local.Home
	degree string
	peers  []client.Status
}

func (b *bench) newRing(ctx context.Context, g *processGroup, degree string) (*ring, error) {
	return b.ringOf(ctx, g, local.DefaultPeers, degree)
}

// ringOf starts a ring of that many peers, or resumes one that the group has stopped.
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

// restic writes three repositories at once, each over TLS to an rclone of its own.
type restic struct {
	*processGroup
	repositories []string
}

func newRestic(ctx context.Context, g *processGroup) (tool, error) {
	r := restic{processGroup: g}
	g.env = append(g.env, "RESTIC_PASSWORD=benchmark")
	cert, key, err := selfSigned(g.host(holder))
	if err == nil {
		err = errors.Join(os.WriteFile(filepath.Join(g.dir, "cert"), cert, 0o600), os.WriteFile(filepath.Join(g.dir, "key"), key, 0o600))
	}
	if err != nil {
		return nil, err
	}
	for i := range 3 {
		// rclone does not report a port that the system chose for it, so a free one is found here.
		// In a new namespace every port is free.
		probe, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		address := fmt.Sprintf("%s:%d", g.host(holder), probe.Addr().(*net.TCPAddr).Port)
		if err := probe.Close(); err != nil {
			return nil, err
		}
		if err := g.startDaemon(ctx, holder, "rclone", "serve", "restic", "--addr", address, "--cert", "cert", "--key", "key", filepath.Join(g.store, fmt.Sprint(i))); err != nil {
			return nil, err
		}
		r.repositories = append(r.repositories, "rest:https://"+address+"/")
		if err := await(ctx, func() error { return r.do(ctx, i, "init") }); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r restic) do(ctx context.Context, repository int, args ...string) error {
	return r.run(ctx, append([]string{"restic", "--quiet", "--cacert", "cert", "--repo", r.repositories[repository]}, args...)...)
}

func (r restic) backup(ctx context.Context, path string) error {
	var all errgroup.Group
	for i := range r.repositories {
		all.Go(func() error { return r.do(ctx, i, "backup", path) })
	}
	return all.Wait()
}

func (r restic) restore(ctx context.Context, path, into string) (string, error) {
	return filepath.Join(into, path), r.do(ctx, 0, "restore", "latest", "--target", into)
}

// selfSigned gives a certificate for an IP address, and its key, as PEM.
func selfSigned(host string) (cert, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{IPAddresses: []net.IP{net.ParseIP(host)}, NotAfter: time.Now().AddDate(0, 0, 1), IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = host
	if cert, err = x509.CreateCertificate(rand.Reader, template, template, private.Public(), private); err != nil {
		return nil, nil, err
	}
	key, err = x509.MarshalPKCS8PrivateKey(private)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), err
}

// borg keeps one local repository.
type borg struct {
	*processGroup
	archives int
}

func newBorg(ctx context.Context, g *processGroup) (tool, error) {
	g.env = append(g.env, "BORG_PASSPHRASE=benchmark", "BORG_REPO="+g.store)
	return &borg{processGroup: g}, g.run(ctx, "borg", "init", "--encryption", "repokey")
}

func (b *borg) backup(ctx context.Context, path string) error {
	b.archives++
	return b.run(ctx, "borg", "create", fmt.Sprint("::", b.archives), path)
}

func (b *borg) restore(ctx context.Context, path, into string) (string, error) {
	return filepath.Join(into, path), b.run(ctx, "env", "--chdir", into, "borg", "extract", fmt.Sprint("::", b.archives))
}

// kopia keeps one local repository.
type kopia struct{ *processGroup }

func newKopia(ctx context.Context, g *processGroup) (tool, error) {
	g.env = append(g.env, "KOPIA_PASSWORD=benchmark", "KOPIA_CHECK_FOR_UPDATES=false")
	return kopia{g}, g.run(ctx, "kopia", "repository", "create", "filesystem", "--path", g.store)
}

func (k kopia) backup(ctx context.Context, path string) error {
	return k.run(ctx, "kopia", "snapshot", "create", "--no-progress", path)
}

func (k kopia) restore(ctx context.Context, path, into string) (string, error) {
	dest := filepath.Join(into, filepath.Base(path))
	return dest, k.run(ctx, "kopia", "snapshot", "restore", path, dest)
}
