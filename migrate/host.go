// Package migrate runs handoffs from start to end, as their source and as their
// destination, and sends data ahead of them.
//
// It only wires together the packages beneath it, chiefly internal/source,
// internal/destination and internal/presend.
package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/link"
	"handoff/internal/scriptlog"
	"handoff/migrate/commit"
	"handoff/migrate/internal/destination"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/mover"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/proxy"
	"handoff/migrate/internal/replica/promotion"
	"handoff/migrate/internal/source"
	"handoff/migrate/internal/tlsproxy"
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
	local    *local.Host
	outgoing *source.Service
	proxy    proxy.Server
	incoming *destination.Service
	moves    *mover.Service
	runner   *jobs.Runner

	promotions *promotion.Service
}

// NewHost takes up what the journal holds, and goes on settling it until ctx ends. A record that cannot be
// read stops only the guest that it may be of.
func NewHost(ctx context.Context, options Options, settings *config.Config) (*Host, error) {
	if err := scriptlog.Store(options.StateDir).NoteRestart(); err != nil {
		options.Log.WithError(err).Warn("could not note that event scripts were cut short")
	}
	host := local.NewHost(ctx, local.Options(options), settings)
	if err := errors.Join(host.Guests().MakeLockFile(), host.Journal().RemoveSpares()); err != nil {
		host.Log.WithError(err).Warn("could not set the state directory in order")
	}
	h := &Host{Options: options, local: host, promotions: promotion.NewService(host)}
	hasRunner := make(chan struct{})
	defer close(hasRunner)
	host.Departed = func(uuid string) {
		<-hasRunner // A handoff from the journal can settle at once.
		h.runner.Wake(uuid)
	}
	host.StartJob, host.EndReplica = h.startReplica, h.endReplica
	records := host.Journal().Load()
	h.outgoing = source.NewService(host, records.Outgoing)
	h.incoming = destination.NewService(host, records.Incoming)
	h.proxy = proxy.Server{Host: host, Source: h.outgoing}
	h.moves = mover.NewService(host, func(id string) mover.Handoff { return h.outgoing.Expect(id) })
	h.runner = jobs.NewRunner(ctx, host.History(), worker{host, h.moves, h.Handoffs}, host.Log)
	for _, problem := range h.Problems() {
		host.Log.WithField("problem", problem).Error("a record cannot be read")
	}
	return h, nil
}

// Configure applies new settings to handoffs that start from now on.
func (h *Host) Configure(settings *config.Config) {
	h.local.Configure(settings)
	h.outgoing.Reconfigure()
	go h.incoming.ForgetRemovedPeers()
}

// ServeLibvirt serves a connection to the named peer's socket, until it or ctx ends.
// With no name, the URI's parameter "peer" says which is meant.
func (h *Host) ServeLibvirt(ctx context.Context, peer string, socket net.Conn) {
	h.proxy.Serve(ctx, peer, socket)
}

// ServeFront serves a TLS connection that was meant for libvirtd at an address.
func (h *Host) ServeFront(ctx context.Context, socket net.Conn, meantFor string) error {
	defer socket.Close()
	conn, peer, err := tlsproxy.Accept(ctx, h.local.Settings().Config, socket, meantFor)
	if err != nil {
		return err
	}
	h.proxy.ServeRedirected(ctx, peer, conn)
	return nil
}

// ServePeer answers a peer's requests until its session ends, or one of them fails.
func (h *Host) ServePeer(session *link.Session) { h.incoming.ServePeer(session) }

// KeepMembers indexes the disks of the guests here that are in groups, and drops the caches of those that no
// longer are.
func (h *Host) KeepMembers(ctx context.Context) { h.local.KeepMembers(ctx) }

// Receiving reports whether a transfer is bringing this domain here right now, and starts its QEMU.
func (h *Host) Receiving(domain string) bool { return h.incoming.StartsQEMUOf(domain) }

// MoveStopped is `handoff move` for a command of 0.2.0, which takes any error to mean that the guest has stayed.
func (h *Host) MoveStopped(call control.MoveCall) error {
	move := h.moves.Run(control.MoveJob{
		ID: journal.NewID(), Domain: call.UUID, Peer: call.Peer,
		KeepsSource: call.KeepsSource, Autostarts: call.Autostarts,
	})
	if move.Outcome == control.Stayed {
		return plan.Obstacles(move.Reasons).Err()
	}
	return nil
}

// ReturnRecords puts back what no move needs any more: snapshot and checkpoint metadata, autostart, and
// a balloon's size and polling.
func (h *Host) ReturnRecords(ctx context.Context) error { return h.moves.PutBack(ctx) }

// KeepPuttingBack does what ReturnRecords does, whenever there may be cause, until ctx ends.
func (h *Host) KeepPuttingBack(ctx context.Context) { h.moves.KeepPuttingBack(ctx) }

// An unsettled handoff is one of either direction, as an operator sees it.
type unsettled interface {
	IsNamed(key string) bool
	IsUnderWay() bool
	Status() control.Handoff
	Abort(cause error) error
	Resolve(commit.Outcome) error
	GiveUpOnPeer() error
}

func (h *Host) unsettled() (all []unsettled) {
	for _, handoff := range h.outgoing.Unsettled() {
		all = append(all, handoff)
	}
	for _, handoff := range h.incoming.Unsettled() {
		all = append(all, handoff)
	}
	return all
}

// Handoffs lists those under way or unsettled, oldest first.
func (h *Host) Handoffs() []control.Handoff {
	all := []control.Handoff{}
	for _, handoff := range h.unsettled() {
		all = append(all, handoff.Status())
	}
	slices.SortFunc(all, func(a, b control.Handoff) int {
		return cmp.Or(a.Started.Compare(b.Started), cmp.Compare(a.ID, b.ID))
	})
	return all
}

// Resolve lets an operator decide a handoff, named by its ID or its domain.
func (h *Host) Resolve(key string, outcome commit.Outcome) error {
	if outcome != commit.Stay && outcome != commit.Move {
		return fmt.Errorf("the copy to keep is %q or %q", commit.Stay, commit.Move)
	}
	matches := slices.DeleteFunc(h.unsettled(), func(handoff unsettled) bool { return !handoff.IsNamed(key) })
	if len(matches) != 1 {
		return fmt.Errorf("%d unsettled handoffs match %q; `handoff status` shows their IDs", len(matches), key)
	}
	defer h.incoming.ForgetRemovedPeers()
	return matches[0].Resolve(outcome)
}
