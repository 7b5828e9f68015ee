// Package migrate runs handoffs from start to end, as their source and as their
// destination.
//
// At the source, a proxy stands in for the peer's libvirtd and starts an outgoing
// transfer; at the destination, an incoming transfer drives the real one. The
// transfers live in memory. A departure and an arrival are their journalled
// records, and outlive them until the outcome has been carried out.
package migrate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/reduce"
	"handoff/storage"
)

// Options are what a Host works with.
type Options struct {
	StateDir string
	Catalog  *storage.Catalog
	Tracker  *storage.Tracker
	Caches   *storage.Caches
	Log      logrus.FieldLogger
	// Arrived is called with the UUID of each guest that has come to stay.
	Arrived func(domain string)
	// Announce runs the event scripts.
	Announce func(context.Context, control.Event) error
	// Recorded is given the record of each outgoing handoff.
	Recorded func(control.Record)
}

// A Host is this host's part in all handoffs.
type Host struct {
	Options
	ctx       context.Context
	journal   journal
	leftDisks storage.Departures
	current   atomic.Pointer[configuration]
	turns     turns
	// claiming is held while an arrival checks its paths against the others' and joins them.
	claiming sync.Mutex

	mu         sync.Mutex
	departures map[string]*departure
	arrivals   map[string]*arrival
}

type configuration struct {
	*config.Config
	cores    *reduce.Cores
	replaced latch
}

// NewHost takes up what the journal holds, and goes on settling it until ctx ends.
func NewHost(ctx context.Context, options Options, settings *config.Config) (*Host, error) {
	h := &Host{
		Options: options, ctx: ctx, journal: journal(options.StateDir), leftDisks: storage.NewDepartures(options.StateDir),
		departures: map[string]*departure{}, arrivals: map[string]*arrival{},
	}
	h.Configure(settings)
	departures, arrivals, err := h.journal.load()
	if err != nil {
		return nil, fmt.Errorf("the journal cannot be read, and a guest may depend on it: %w", err)
	}
	for _, record := range departures {
		h.addDeparture(record, nil).beginSettling(nil)
	}
	for _, record := range arrivals {
		custody := h.journal.recoverCustody(&record, h.Tracker)
		a := h.addArrival(record, nil, h.newHerald(record.heading, commit.Move))
		a.custody = custody
		a.beginSettling()
	}
	return h, nil
}

// Configure applies new settings to handoffs that start from now on.
func (h *Host) Configure(settings *config.Config) {
	next := &configuration{Config: settings, cores: reduce.NewCores(settings.Cores), replaced: newLatch()}
	if old := h.current.Load(); old != nil && old.Cores == settings.Cores {
		next.cores = old.cores
	}
	if old := h.current.Swap(next); old != nil {
		old.replaced.set()
	}
	h.turns.change(func() { h.turns.limit = settings.MaxHandoffs })
}

func (h *Host) config() *configuration { return h.current.Load() }

func (h *Host) unsettled() ([]*departure, []*arrival) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.departures)), slices.Collect(maps.Values(h.arrivals))
}

// Receiving reports whether a transfer is bringing this domain here right now.
func (h *Host) Receiving(domain string) bool {
	_, arrivals := h.unsettled()
	return slices.ContainsFunc(arrivals, func(a *arrival) bool { return a.UUID == domain && a.transferring() })
}

var (
	errAborted = errors.New("an operator aborted the handoff")
	errTooLate = errors.New("it is too late to abort the handoff; `handoff status` shows how it ends")
)

// Abort ends a handoff that is under way, named by its ID or its domain.
func (h *Host) Abort(key string) error {
	departures, arrivals := h.unsettled()
	for _, d := range departures {
		if d.isNamed(key) && !d.ended.Load() && d.abort != nil {
			return d.abort()
		}
	}
	for _, a := range arrivals {
		if a.isNamed(key) && a.transferring() {
			a.transfer.cancel(errAborted)
			return nil
		}
	}
	return fmt.Errorf("no handoff that matches %q is under way; `handoff status` shows those that are", key)
}

// Resolve lets an operator decide a handoff, named by its ID or its domain.
func (h *Host) Resolve(key string, outcome commit.Outcome) error {
	if outcome != commit.Stay && outcome != commit.Move {
		return fmt.Errorf("the copy to keep is %q or %q", commit.Stay, commit.Move)
	}
	var matches []func(commit.Outcome) error
	departures, arrivals := h.unsettled()
	for _, d := range departures {
		if d.isNamed(key) {
			matches = append(matches, d.force)
		}
	}
	for _, a := range arrivals {
		if a.isNamed(key) {
			matches = append(matches, a.force)
		}
	}
	if len(matches) != 1 {
		return fmt.Errorf("%d unsettled handoffs match %q; `handoff status` shows their IDs", len(matches), key)
	}
	return matches[0](outcome)
}

var errLibvirtSilent = fmt.Errorf("libvirt has not answered for %s", virt.CallLimit)

// withDomain calls use on a connection of its own, whose calls fail once ctx has ended or
// libvirt has had ample time. For a domain that libvirt does not know, it passes nil.
func withDomain(ctx context.Context, uuid string, use func(*virt.Conn, *virt.Domain, virt.State) error) (err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, virt.CallLimit, errLibvirtSilent)
	defer cancel()
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = context.Cause(ctx)
		}
	}()
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	domain, err := conn.Lookup(uuid)
	if errors.Is(err, virt.ErrNoDomain) {
		return use(conn, nil, virt.Off)
	} else if err != nil {
		return err
	}
	state, err := domain.State()
	if err != nil {
		return err
	}
	return use(conn, &domain, state)
}

// keepTrying calls try until it reports success, less and less often.
func (h *Host) keepTrying(try func() bool) {
	go func() {
		for pause := 20 * time.Millisecond; !try(); pause = min(2*pause, time.Second) {
			select {
			case <-time.After(pause):
			case <-h.ctx.Done():
				return
			}
		}
	}()
}
