// Package local is what all handoffs on this host have in common: its storage, its
// settings, and the daemon's callbacks.
package local

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/syncx"
	"handoff/internal/tether"
	"handoff/migrate/internal/snapshots"
	"handoff/reduce"
	"handoff/storage"
)

// Options has the fields of migrate.Options, which describes them.
type Options struct {
	StateDir string
	Catalog  *storage.Catalog
	Tracker  *storage.Tracker
	Caches   *storage.Caches
	Log      logrus.FieldLogger
	Arrived  func(domain string)
	Announce func(context.Context, control.Event) error
	Recorded func(control.Record)
}

// A Host is this host.
type Host struct {
	Options
	// Lifetime ends when the daemon or the command does.
	Lifetime context.Context
	// Settled is raised when a handoff has come further, so that what waited for that can be put back.
	Settled syncx.Signal
	// Departed, if not nil, is called with the UUID of each guest whose move has settled.
	Departed func(uuid string)
	// NewClaims is raised when a guest has begun a generation here, or a peer has spoken of one.
	NewClaims syncx.Signal
	// StartJob and EndReplica are nil in a command. The second ends the job that keeps a guest's replica, if it has one.
	StartJob   func(control.JobOrder) error
	EndReplica func(uuid string, cause error) error
	Pushes     Pushes
	// Arrivals are the warmings and pushes that peers are sending.
	Arrivals jobs.Incoming

	settings atomic.Pointer[Settings]

	mu sync.Mutex
	// lastHeard is when each peer has last opened a session, or answered one about claims.
	lastHeard map[string]time.Time
}

// Settings are one reading of the configuration.
type Settings struct {
	*config.Config
	// Compressors and Unpackers are shared by all handoffs.
	Compressors *reduce.Cores
	Unpackers   *reduce.Unpackers
	// Replaced is set once there is a later reading.
	Replaced *syncx.Latch
}

// NewHost returns a host with its first settings.
func NewHost(lifetime context.Context, options Options, settings *config.Config) *Host {
	h := &Host{Options: options, Lifetime: lifetime, Settled: syncx.NewSignal(), NewClaims: syncx.NewSignal()}
	h.lastHeard = map[string]time.Time{}
	h.Configure(settings)
	return h
}

// Configure replaces the settings.
func (h *Host) Configure(settings *config.Config) {
	next := &Settings{
		Config:      settings,
		Compressors: reduce.NewCoresWithin(settings.Cores, settings.Budget()),
		Unpackers:   reduce.NewUnpackers(settings.Budget()),
		Replaced:    syncx.NewLatch(),
	}
	current := h.settings.Load()
	if current != nil && current.Cores == settings.Cores && current.Budget() == settings.Budget() {
		next.Compressors, next.Unpackers = current.Compressors, current.Unpackers
	}
	previous := h.settings.Swap(next)
	if previous != nil {
		previous.Replaced.Set()
	}
}

// Settings returns the latest settings.
func (h *Host) Settings() *Settings { return h.settings.Load() }

// LeftDisks is the record of the disks that guests have left on this host.
func (h *Host) LeftDisks() storage.Departures { return storage.NewDepartures(h.StateDir) }

// History has the jobs that have ended, and those that outlast the daemon.
func (h *Host) History() jobs.Store { return jobs.Store(h.StateDir) }

// Tethers says which guests stay on their homes' networks.
func (h *Host) Tethers() tether.Store { return tether.Store(h.StateDir) }

// SavedSnapshots has the metadata of the snapshots and checkpoints of the guests that are being moved.
func (h *Host) SavedSnapshots() snapshots.Store { return snapshots.Store(h.StateDir) }

// NoteHeard is for a sign of life from a peer.
func (h *Host) NoteHeard(peer string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastHeard[peer] = time.Now()
}

// LastHeard returns the time of the latest.
func (h *Host) LastHeard(peer string) time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.lastHeard[peer]
}

// Tell runs the scripts for an event that is no step of a handoff, and logs any failure.
func (h *Host) Tell(ctx context.Context, event control.Event) {
	event.Version, event.Time = control.EventVersion, time.Now()
	log := h.Log.WithFields(logrus.Fields{"event": event.Event, "domain": event.Domain, "peer": event.Peer})
	log.Warn("a guest's event")
	if err := h.Announce(ctx, event); err != nil {
		log.WithError(err).Warn("an event script has failed")
	}
}

// KeepTrying calls try in the background until it reports success, less and less often.
func (h *Host) KeepTrying(try func() bool) {
	go func() {
		for pause := 20 * time.Millisecond; !try(); pause = min(2*pause, time.Second) {
			select {
			case <-time.After(pause):
			case <-h.Lifetime.Done():
				return
			}
		}
	}()
}
