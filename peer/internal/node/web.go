package node

import (
	"context"
	"net"
	"strconv"
	"sync"

	"github.com/ringvault/ringvault/peer/internal/api/metrics"
	"github.com/ringvault/ringvault/peer/internal/api/web"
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
	running.Go(func() {
		cfg := web.Config{Watch: d.Watch, Journal: &d.journal, Backups: d.owner, Metrics: metrics.Handler(d.Watch, &d.journal), Log: d.log}
		if err := page.Serve(ctx, cfg); err != nil {
			d.log.Error("the web page is no longer served", "cause", err)
		}
	})
}
