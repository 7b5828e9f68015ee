package daemon

import (
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"handoff/internal/control"
)

// metrics counts handoffs as they end, and reads the rest from the daemon when asked.
type metrics struct {
	daemon             *Daemon
	ended, sent, saved *prometheus.CounterVec
	duration, downtime prometheus.Histogram
}

var (
	activeMetric = prometheus.NewDesc("handoff_active",
		"Handoffs that are under way or unsettled.", []string{"direction", "phase"}, nil)
	jobsMetric = prometheus.NewDesc("handoff_jobs",
		"Jobs that have not ended.", []string{"kind", "direction", "state"}, nil)
	replicaAgeMetric = prometheus.NewDesc("handoff_replica_age_seconds",
		"The age of each replica's newest recovery point.", []string{"domain", "uuid", "direction", "peer"}, nil)
	lateMetric      = prometheus.NewDesc("handoff_replicas_late", "Replicas that are late, or cannot keep up.", nil, nil)
	outagesMetric   = prometheus.NewDesc("handoff_links_down", "Peers whose link is down while it has work.", nil, nil)
	bandwidthMetric = prometheus.NewDesc("handoff_link_bytes_per_second",
		"The measured bandwidth of outgoing handoffs, summed.", nil, nil)
	disksMetric = prometheus.NewDesc("handoff_tracked_disks",
		"Tracked disks, by whether their server lives.", []string{"state"}, nil)
	tethersMetric = prometheus.NewDesc("handoff_tethers", "Tethers with this host at one end.", []string{"state"}, nil)
	cacheMetric   = prometheus.NewDesc("handoff_cache_bytes", "The space that all guests' caches take.", nil, nil)
)

func newMetrics(d *Daemon) *metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	histogram := func(name, help string, least float64) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{
			Name:    name,
			Help:    help,
			Buckets: prometheus.ExponentialBuckets(least, 2, 10),
		})
	}
	m := &metrics{
		daemon:   d,
		ended:    counter("handoff_outgoing_total", "Outgoing handoffs that have ended.", "result"),
		sent:     counter("handoff_sent_bytes_total", "What ended handoffs sent.", "peer"),
		saved:    counter("handoff_saved_bytes_total", "What each stage spared ended handoffs from sending.", "stage"),
		duration: histogram("handoff_duration_seconds", "The total time of handoffs that moved their guest.", 4),
		downtime: histogram("handoff_downtime_seconds", "The downtime of handoffs that moved their guest.", 0.125),
	}
	// Each series is made at 0, since Prometheus sees no increase in one that first appears at 1.
	m.ended.WithLabelValues("moved")
	m.ended.WithLabelValues("failed")
	for _, saving := range (control.Bytes{}).Savings() {
		m.saved.WithLabelValues(saving.Stage)
	}
	return m
}

func (m *metrics) count(r control.Record) {
	m.sent.WithLabelValues(r.Peer).Add(float64(r.Bytes.Sent))
	for _, saving := range r.Bytes.Savings() {
		m.saved.WithLabelValues(saving.Stage).Add(float64(max(0, saving.Bytes)))
	}
	if !r.Moved {
		m.ended.WithLabelValues("failed").Inc()
		return
	}
	m.ended.WithLabelValues("moved").Inc()
	m.duration.Observe(r.Seconds)
	m.downtime.Observe(r.DowntimeSeconds)
}

func (m *metrics) Describe(to chan<- *prometheus.Desc) {
	to <- replicaAgeMetric // It has no series until there is a replica.
	prometheus.DescribeByCollect(m, to)
}

func (m *metrics) Collect(to chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		to <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	status := m.daemon.Status()
	active := map[[2]string]float64{}
	bandwidth := 0.0
	dead := 0.0
	cached := 0.0
	for _, h := range status.Handoffs {
		active[[2]string{string(h.Direction), string(h.Phase)}]++
		bandwidth += h.Bandwidth / 8
	}
	for _, direction := range []control.Direction{control.Outgoing, control.Incoming} {
		for _, phase := range control.Phases() {
			labels := [2]string{string(direction), string(phase)}
			gauge(activeMetric, active[labels], labels[:]...)
		}
	}
	for _, disk := range status.Disks {
		if disk.Problem != "" {
			dead++
		}
	}
	for _, entry := range m.daemon.caches.List() {
		cached += float64(entry.Bytes)
	}
	tethers := map[control.TetherState]float64{}
	for _, t := range status.Tethers {
		tethers[t.State]++
	}
	for _, state := range control.TetherStates() {
		gauge(tethersMetric, tethers[state], string(state))
	}
	collectJobs(status, gauge)
	collectReplicas(status.Replicas, gauge)
	gauge(bandwidthMetric, bandwidth)
	gauge(disksMetric, float64(len(status.Disks))-dead, "served")
	gauge(disksMetric, dead, "dead")
	gauge(cacheMetric, cached)
}

func collectJobs(status control.Status, gauge func(*prometheus.Desc, float64, ...string)) {
	open := map[[3]string]float64{}
	isDown := map[string]bool{}
	for _, job := range status.Jobs {
		open[[3]string{string(job.Kind), string(job.Direction), string(job.State)}]++
		if job.Transfer != nil && job.Transfer.LinkDown != nil {
			isDown[job.Peer] = true
		}
	}
	for _, h := range status.Handoffs {
		if h.LinkDown != nil {
			isDown[h.Peer] = true
		}
	}
	gauge(outagesMetric, float64(len(isDown)))
	for _, kind := range control.JobKinds() {
		for _, direction := range []control.Direction{control.Outgoing, control.Incoming} {
			for _, state := range control.OpenJobStates() {
				labels := [3]string{string(kind), string(direction), string(state)}
				gauge(jobsMetric, open[labels], labels[:]...)
			}
		}
	}
}

func collectReplicas(replicas []control.Replica, gauge func(*prometheus.Desc, float64, ...string)) {
	late := 0.0
	for _, r := range replicas {
		if r.IsLate() {
			late++
		}
		if !r.Newest.IsZero() && r.State != control.ReplicaKept {
			gauge(replicaAgeMetric, time.Since(r.Newest).Seconds(), r.Domain, r.UUID, string(r.Direction), r.Peer)
		}
	}
	gauge(lateMetric, late)
}

func (d *Daemon) serveMetrics() error {
	if d.settings.MetricsListen == "" {
		return nil
	}
	listener, err := net.Listen("tcp", d.settings.MetricsListen)
	if err != nil {
		return fmt.Errorf("listen on metrics_listen: %w", err)
	}
	m := d.metrics
	registry := prometheus.NewRegistry()
	mux := http.NewServeMux()
	registry.MustRegister(m, m.ended, m.sent, m.saved, m.duration, m.downtime,
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	d.serveHTTP(listener, mux)
	return nil
}
