// Package mover is `handoff move` for one guest. It chooses the flags, and calls libvirt as `virsh migrate` does.
package mover

import (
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
	if err := checkWhole(domain); err != nil {
		return err
	}
	chosen, err := m.choose(ctx, domain)
	if err != nil {
		return err
	}
	autostarts, err := domain.Autostarts()
	if err != nil {
		return err
	}
	// This comes first, so that no crash leaves the guest to start on both hosts.
	if autostarts {
		if err := domain.SetAutostart(false); err != nil {
			return err
		}
	}
	move.Flags = chosen.flags
	err = m.migrate(ctx, domain, chosen.Way, autostarts)
	if err == nil {
		return nil
	}
	if state, stateErr := domain.State(); stateErr != nil || state == virt.Off || state == virt.PausedByMigration {
		move.Outcome = control.Unsettled
		return fmt.Errorf("%w; `handoff status` and `handoff report` say where the guest is", err)
	}
	if autostarts && domain.SetAutostart(true) != nil {
		move.Warnings = append(move.Warnings, "its autostart is off now; turn it on with `virsh autostart`")
	}
	return err
}

// checkWhole refuses a guest of which a part would stay behind. libvirt itself refuses one with records of snapshots.
func checkWhole(domain virt.Domain) error {
	state, err := domain.State()
	if err != nil {
		return err
	}
	if state == virt.Off {
		return errors.New("it is shut off, and only a guest that runs or is paused can move; start it first")
	}
	count, err := domain.Checkpoints()
	if err == nil && count > 0 {
		err = errors.New("libvirt's records of its checkpoints would be lost; delete them with `virsh checkpoint-delete`, or use `virsh migrate`")
	}
	return err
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
		check, err := preflight.Check(ctx, m.Host, m.Peer, domain.UUID(), each.Way)
		if err != nil || len(check.Obstacles) == 0 {
			return each, err
		}
		obstacles = check.Obstacles
	}
	return choice{}, obstacles
}

func (m Mover) migrate(ctx context.Context, domain virt.Domain, way control.Way, autostarts bool) error {
	flags := preflight.FlagsOf(way) | protocol.PeerToPeer
	if !m.KeepsSource {
		flags |= protocol.UndefineSource
	}
	purpose := "plain"
	if autostarts {
		purpose = protocol.WithAutostart
	}
	parameters := url.Values{"socket": {config.RouteSocket}, "peer": {m.Peer}, protocol.MoveParameter: {purpose}}
	ended := make(chan struct{})
	defer close(ended)
	defer context.AfterFunc(ctx, func() { keepAborting(domain.UUID(), ended) })()
	return domain.Migrate("qemu+unix:///system?"+parameters.Encode(), uint32(flags))
}

// keepAborting repeats itself, since the daemon may not have heard of the handoff yet.
func keepAborting(uuid string, ended <-chan struct{}) {
	daemon := control.Client(control.Socket(config.RunDir))
	for daemon.Abort(control.AbortCall{Handoff: uuid}) != nil {
		select {
		case <-time.After(abortEvery):
		case <-ended:
			return
		}
	}
}
