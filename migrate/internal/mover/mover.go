// Package mover is `handoff move` for one guest. It chooses the flags, and calls libvirt as `virsh migrate` does.
// A guest that is shut off is left to the daemon.
package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/preflight"
	"handoff/migrate/internal/protocol"
)

const abortEvery = 200 * time.Millisecond

var daemon = control.Client(control.Socket(config.RunDir))

// A Mover takes guests to a peer.
type Mover struct {
	Host *local.Host
	Peer string
	// KeepsSource leaves a guest's definition on this host.
	KeepsSource bool
}

// A choice is a way to move a guest, with the flags that `virsh migrate` has for it.
type choice struct {
	control.Way
	flags string
}

// Move returns once the guest has moved or has stayed. The end of ctx aborts it, unless that is too late.
func (m Mover) Move(ctx context.Context, name string) control.Move {
	move := control.Move{Domain: name, Peer: m.Peer, Outcome: control.Stayed, Reasons: []string{}, Warnings: []string{}}
	err := m.move(ctx, &move)
	obstacles, isRefusal := errors.AsType[plan.Obstacles](err)
	switch {
	case err == nil:
		move.Outcome = control.Moved
	case isRefusal:
		move.Reasons = obstacles
	case ctx.Err() != nil && move.Outcome == control.Stayed:
		move.Reasons = []string{"the move was interrupted"}
	default:
		move.Reasons = []string{err.Error()}
	}
	return move
}

func (m Mover) move(ctx context.Context, move *control.Move) error {
	conn, err := virt.Connect() // It must outlast ctx, to learn how an abort ends.
	if err != nil {
		return err
	}
	defer conn.Close()
	domain, err := conn.Lookup(move.Domain)
	if err != nil {
		return err
	}
	// An earlier move may have been killed.
	if err := m.Host.Stash().Return(ctx, domain.UUID()); err != nil {
		return err
	}
	state, err := domain.State()
	if err != nil {
		return err
	}
	if state == virt.Off {
		return m.withoutAutostart(ctx, move, domain, func(autostarts bool) (hasStayed bool, err error) { return m.moveStopped(domain, autostarts) })
	}
	chosen, err := m.choose(ctx, domain)
	if err != nil {
		return err
	}
	move.Flags = chosen.flags
	return m.withRecordsStashed(move, domain, func() error {
		return m.withoutAutostart(ctx, move, domain, func(autostarts bool) (hasStayed bool, err error) {
			return m.migrate(domain, chosen.Way, autostarts)
		})
	})
}

// withoutAutostart turns that off first, so that no crash leaves the guest to start on both hosts. The end of ctx aborts send.
func (m Mover) withoutAutostart(
	ctx context.Context, move *control.Move, domain virt.Domain, send func(autostarts bool) (hasStayed bool, err error),
) error {
	autostarts, err := domain.Autostarts()
	if err != nil || ctx.Err() != nil {
		return cmp.Or(err, ctx.Err())
	}
	if autostarts {
		if err := domain.SetAutostart(false); err != nil {
			return err
		}
	}
	ended := make(chan struct{})
	defer close(ended)
	defer context.AfterFunc(ctx, func() { keepAborting(domain.UUID(), ended) })()
	hasStayed, err := send(autostarts)
	if err != nil && !hasStayed {
		move.Outcome = control.Unsettled
		return fmt.Errorf("%w; `handoff status` and `handoff report` say where the guest is", err)
	}
	if hasStayed && autostarts && domain.SetAutostart(true) != nil {
		move.Warnings = append(move.Warnings, "its autostart is off now; turn it on with `virsh autostart`")
	}
	return err
}

// withRecordsStashed gives them back to libvirt afterwards, if the guest is still defined here.
func (m Mover) withRecordsStashed(move *control.Move, domain virt.Domain, migrate func() error) error {
	records, err := domain.Records()
	if err != nil {
		return err
	}
	if records.IsEmpty() {
		return migrate()
	}
	stash := m.Host.Stash()
	hold, err := stash.Hold()
	if err != nil {
		return err
	}
	defer hold.Close()
	if err := stash.Put(domain.UUID(), records); err != nil {
		return err
	}
	err = domain.ForgetSnapshots(records)
	if err == nil {
		err = migrate()
	}
	if failure := stash.Return(context.Background(), domain.UUID()); failure != nil {
		move.Warnings = append(move.Warnings, failure.Error())
	}
	return err
}

func (m Mover) moveStopped(domain virt.Domain, autostarts bool) (hasStayed bool, err error) {
	err = daemon.Move(control.MoveCall{UUID: domain.UUID(), Peer: m.Peer, KeepsSource: m.KeepsSource, Autostarts: autostarts})
	// A daemon that has died may have decided either way.
	return err != nil && !errors.Is(err, control.ErrNoAnswer), err
}

// choose returns the first way that meets no obstacle, or else the obstacles of the last. They go from the one
// that reads least to the one that reads most.
func (m Mover) choose(ctx context.Context, domain virt.Domain) (choice, error) {
	first := choice{control.Way{Uncopied: true, Persistent: true}, "--unsafe"}
	if m.Host.Tracker.Tracks(domain.UUID()) {
		first = choice{control.Way{Tunnelled: true, Persistent: true}, "--tunnelled --unsafe"}
	}
	var obstacles plan.Obstacles
	for _, each := range []choice{
		first,
		{control.Way{Incremental: true, Persistent: true}, "--copy-storage-inc"},
		{control.Way{Persistent: true}, "--copy-storage-all"},
	} {
		each.WithRecords = true
		check, err := preflight.Check(ctx, m.Host, m.Peer, domain.UUID(), each.Way)
		if err != nil || len(check.Obstacles) == 0 {
			return each, err
		}
		obstacles = check.Obstacles
	}
	return choice{}, obstacles
}

func (m Mover) migrate(domain virt.Domain, way control.Way, autostarts bool) (hasStayed bool, err error) {
	flags := preflight.FlagsOf(way) | protocol.PeerToPeer
	if !m.KeepsSource {
		flags |= protocol.UndefineSource
	}
	purpose := "plain"
	if autostarts {
		purpose = protocol.WithAutostart
	}
	parameters := url.Values{"socket": {config.RouteSocket}, "peer": {m.Peer}, protocol.MoveParameter: {purpose}}
	if err = domain.Migrate("qemu+unix:///system?"+parameters.Encode(), uint32(flags)); err == nil {
		return false, nil
	}
	state, stateErr := domain.State()
	return stateErr == nil && state != virt.Off && state != virt.PausedByMigration, err
}

// keepAborting repeats itself, since the daemon may not have heard of the handoff yet.
func keepAborting(uuid string, ended <-chan struct{}) {
	for daemon.Abort(control.AbortCall{Handoff: uuid}) != nil {
		select {
		case <-time.After(abortEvery):
		case <-ended:
			return
		}
	}
}
