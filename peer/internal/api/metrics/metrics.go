// Package metrics gives a peer's overview to Prometheus. No label holds the name of a file or a member.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ringvault/ringvault/peer/internal/events"
	"github.com/ringvault/ringvault/peer/internal/status"
)

const (
	namespace = "ringvault"
	// ringTimeout bounds the wait for the ring. It is half of the time that Prometheus gives a scrape by default.
	ringTimeout = 5 * time.Second
)

// Handler serves the metrics from a fresh overview for each scrape. The caller must check the token.
func Handler(watch *status.Watch, journal *events.Journal) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o, err := watch.Look(r.Context(), ringTimeout)
		if err != nil {
			// The error may name a path, and is for STATE to give.
			http.Error(w, "The peer cannot read its own state. STATE says why.", http.StatusServiceUnavailable)
			return
		}
		var s scrape
		s.problems(o)
		s.backups(o)
		s.holder(o)
		s.ring(o)
		s.jobs(journal)
		registry := prometheus.NewRegistry()
		registry.MustRegister(s, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{Namespace: namespace}))
		promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}).ServeHTTP(w, r)
	})
}

// scrape is a prometheus.Collector of figures that were taken already.
type scrape []prometheus.Metric

func (s scrape) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(s, out) }

func (s scrape) Collect(out chan<- prometheus.Metric) {
	for _, m := range s {
		out <- m
	}
}

// family declares a metric family, and returns the function that adds a sample to it.
func (s *scrape) family(kind prometheus.ValueType, name, help string, labels ...string) func(float64, ...string) {
	desc := prometheus.NewDesc(namespace+"_"+name, help, labels, nil)
	return func(value float64, labels ...string) {
		*s = append(*s, prometheus.MustNewConstMetric(desc, kind, value, labels...))
	}
}

func (s *scrape) gauge(name, help string, labels ...string) func(float64, ...string) {
	return s.family(prometheus.GaugeValue, name, help, labels...)
}

func (s *scrape) counter(name, help string, labels ...string) func(float64, ...string) {
	return s.family(prometheus.CounterValue, name+"_total", help, labels...)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
