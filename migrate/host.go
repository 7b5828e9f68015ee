// Package migrate runs handoffs from start to end, as their source and as their
// destination, and sends data ahead of them.
//
// It is a front. The work is done in the packages beneath it, chiefly internal/source,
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
	"handoff/internal/scriptlog"
	"handoff/migrate/commit"
	"handoff/migrate/internal/destination"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/source"
	"handoff/migrate/internal/tlsfront"
	"handoff/migrate/link"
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
	incoming *destination.Service
}

// NewHost takes up what the journal holds, and goes on settling it until ctx ends.
func NewHost(ctx context.Context, options Options, settings *config.Config) (*Host, error) {
	outgoing, incoming, err := journal.Journal(options.StateDir).Load()
	if err != nil {
		return nil, fmt.Errorf("the journal cannot be read, and a guest may depend on it: %w", err)
	}
	if err := scriptlog.Store(options.StateDir).NoteRestart(); err != nil {
		options.Log.WithError(err).Warn("could not note that event scripts were cut short")
	}
	host := local.NewHost(ctx, local.Options(options), settings)
	return &Host{
		Options: options, local: host,
		outgoing: source.NewService(host, outgoing), incoming: destination.NewService(host, incoming),
	}, nil
}

// CheckStart fails if starting a domain here could run it twice, or on half a
// disk. It needs only the journal, and so works while the daemon is down.
func CheckStart(stateDir, domain string) error { return journal.Journal(stateDir).CheckStart(domain) }

// Configure applies new settings to handoffs that start from now on.
func (h *Host) Configure(settings *config.Config) {
	h.local.Configure(settings)
	h.outgoing.Reconfigure()
}

// ServeLibvirt serves a connection to the named peer's socket, until it or ctx ends.
// With no name, the URI's parameter "peer" says which is meant.
func (h *Host) ServeLibvirt(ctx context.Context, peer string, socket net.Conn) {
	h.outgoing.ServeLibvirt(ctx, peer, socket)
}

// ServeFront serves a TLS connection that was meant for libvirtd at an address.
func (h *Host) ServeFront(ctx context.Context, socket net.Conn, meantFor string) error {
	defer socket.Close()
	conn, peer, err := tlsfront.Accept(ctx, h.local.Settings().Config, socket, meantFor)
	if err != nil {
		return err
	}
	h.outgoing.ServeFront(ctx, peer, conn)
	return nil
}

// ServePeer answers a peer's requests until its session ends, or one of them fails.
func (h *Host) ServePeer(session *link.Session) { h.incoming.ServePeer(session) }

// KeepMembers indexes the disks of the guests here that are in groups, and drops the caches of those that no longer are.
func (h *Host) KeepMembers(ctx context.Context) { h.local.KeepMembers(ctx) }

// Receiving reports whether a transfer is bringing this domain here right now, and starts its QEMU.
func (h *Host) Receiving(domain string) bool { return h.incoming.StartsQEMUOf(domain) }

// MoveStopped moves a guest that is shut off, and returns when that has ended.
func (h *Host) MoveStopped(call control.MoveCall) error { return h.outgoing.MoveStopped(call) }

// ReturnRecords gives libvirt the records of snapshots and checkpoints that no move needs any more.
func (h *Host) ReturnRecords(ctx context.Context) error { return h.local.Stash().ReturnAbandoned(ctx) }

// An unsettled handoff is one of either direction, as an operator sees it.
type unsettled interface {
	IsNamed(key string) bool
	IsUnderWay() bool
	Status() control.Handoff
	Abort(cause error) error
	Resolve(commit.Outcome) error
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
	slices.SortFunc(all, func(a, b control.Handoff) int { return cmp.Or(a.Started.Compare(b.Started), cmp.Compare(a.ID, b.ID)) })
	return all
}

// Abort ends a handoff that is under way, named by its ID or its domain.
func (h *Host) Abort(key string) error {
	for _, handoff := range h.unsettled() {
		if handoff.IsNamed(key) && handoff.IsUnderWay() {
			return handoff.Abort(errors.New("an operator aborted the handoff"))
		}
	}
	return fmt.Errorf("no handoff that matches %q is under way; `handoff status` shows those that are", key)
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
	return matches[0].Resolve(outcome)
}
