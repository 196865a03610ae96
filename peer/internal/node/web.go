package node

import (
	"context"
	"net"
	"strconv"
	"sync"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/metrics"
	"github.com/ringvault/ringvault/peer/internal/api/web"
	"github.com/ringvault/ringvault/peer/internal/status"
)

// openWeb opens the port of the web page. The setting Web must not be empty.
func (n *node) openWeb() (*web.Listener, error) {
	address := n.settings.Web
	// After JOIN, the page is where it was, even if the system chose its port.
	if host, _, err := net.SplitHostPort(address); err == nil && n.webPort != 0 {
		address = net.JoinHostPort(host, strconv.Itoa(n.webPort))
	}
	page, err := web.Listen(address, n.cfg.Dir)
	if err != nil {
		return nil, err
	}
	if n.webPort = page.Port(); !page.Loopback() {
		n.log.Warn("the web page is open to the network without TLS, so its token and downloads can be overheard", "address", address)
	}
	return page, nil
}

// serveWeb serves the page and the metrics until ctx ends.
func (d *daemon) serveWeb(ctx context.Context, page *web.Listener, running *sync.WaitGroup) {
	d.webURL = page.URL()
	watch := status.New(statusSource{d}, &d.journal)
	running.Go(func() { watch.Run(ctx) })
	running.Go(func() {
		cfg := web.Config{Watch: watch, Journal: &d.journal, Backups: d.owner, Metrics: metrics.Handler(watch, &d.journal), Log: d.log}
		if err := page.Serve(ctx, cfg); err != nil {
			d.log.Error("the web page is no longer served", "cause", err)
		}
	})
}

// statusSource implements status.Source. Unlike STATE, it lists nothing that the peer holds for others.
type statusSource struct{ d *daemon }

func (src statusSource) Count(ctx context.Context) (client.State, error) {
	d := src.d
	s := client.State{Stale: !d.owner.Recount(ctx), Capacity: d.holder.Reclaimer.Limit(), Used: d.DB.Chunks().Used()}
	// In both cases there may be snapshots of which this peer knows nothing.
	if c := d.catalogue.Condition(); c.Gaps > 0 || c.Superseded {
		s.Stale = true
	}
	if err := d.owner.Describe(&s); err != nil {
		return s, err
	}
	if successors := d.table.Successors(); len(successors) > 0 {
		s.Successor = new(d.inspector.Named(successors[0]))
	}
	d.warn(&s, d.revoked())
	return s, nil
}

func (src statusSource) Members(ctx context.Context) (client.MembersResult, error) {
	return src.d.inspector.Members(ctx)
}

func (src statusSource) Local() status.Local {
	d := src.d
	l := status.Local{
		Peer: d.status(), Capacity: d.holder.Reclaimer.Limit(), Used: d.DB.Chunks().Used(), Held: d.DB.Chunks().Count(),
		Repair: d.directory.Backlog(), Schedules: d.schedules.All(),
		Lookups: d.Router.Lookups.Load(), Hops: d.Router.Hops.Load(), Sent: d.transfer.Sent.Load(), Received: d.transfer.Received.Load(),
		Scrubbed: d.holder.Scrubber.Progress(), BadCopies: d.holder.Scrubber.Bad.Load(),
	}
	l.Repair.BytesSent = d.holder.Replicator.RepairBytes.Load()
	return l
}
