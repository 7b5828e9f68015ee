// Package trim has a guest turn what it has deleted or freed into zeroes, which cost a handoff nothing.
//
// Only the guest says what is free. Its agent trims its file systems, and its balloon takes its free pages, which QEMU
// discards. The balloon is deflated again before any migration begins, so no other host has to know of it. Until then
// the domain's metadata says how it was, and so follows a guest that someone saves or migrates meanwhile.
//
//	trim.go       what is to be trimmed, and what keeps a guest from that
//	disks.go      the agent's part
//	memory.go     inflating the balloon
//	give_back.go  deflating it, by the job or after a crash
package trim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

// A Scope is what of a guest is to be trimmed.
type Scope struct {
	Disks, Memory bool
	// Excluded are the targets of disks that are not sent, and so need not discard.
	Excluded []string
}

// ForMove leaves out disks that are shared, or that the peer has in a replica.
func ForMove(check control.Check) Scope {
	areShared := check.Flags == "--unsafe"
	areReplicated := check.IsByReplica && !check.IsIncomplete
	return Scope{Disks: !areShared && !areReplicated, Memory: true}
}

// A domain is a *virt.Domain that has a QEMU.
type domain interface {
	Definition() (*domxml.Definition, error)
	TrimFileSystems(limit time.Duration) ([]virt.TrimmedPath, error)
	BalloonStats() (virt.BalloonStats, error)
	PollBalloon(seconds int32) error
	SetMemory(bytes int64) error
	SetTrimNote(*domxml.TrimNote) error
}

// A Guest is one of this host's.
type Guest struct {
	records ownership.Store
	uuid    string
	// connect calls use on a connection that closes when ctx ends. For a guest that is Off, it passes nil.
	connect func(ctx context.Context, use func(domain, virt.State) error) error
	// isSaved reports whether the guest of that name has a managed save.
	isSaved func(name string) bool
}

// NewGuest changes nothing yet.
func NewGuest(records ownership.Store, uuid string) Guest {
	connect := func(ctx context.Context, use func(domain, virt.State) error) error {
		return withDomain(ctx, uuid, use)
	}
	return Guest{records: records, uuid: uuid, connect: connect, isSaved: domxml.HasManagedSave}
}

// withDomain stands for virt.WithDomain, whose time limit is too short for a large guest.
func withDomain(ctx context.Context, uuid string, use func(domain, virt.State) error) error {
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	found, err := conn.Lookup(uuid)
	if errors.Is(err, virt.ErrNoDomain) {
		return use(nil, virt.Off)
	} else if err != nil {
		return conn.Explain(err)
	}
	state, err := found.State()
	if err != nil {
		return conn.Explain(err)
	}
	if state == virt.Off {
		return use(nil, state)
	}
	return conn.Explain(use(found, state))
}

// within is connect with a time limit.
func (g Guest) within(ctx context.Context, limit time.Duration, use func(domain, virt.State) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it has not ended within %s", limit))
	defer cancel()
	err := g.connect(ctx, use)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// An outlook is what can be trimmed, with a warning for all that cannot.
type outlook struct {
	disks, memory bool
	warnings      []string
}

func (o *outlook) warn(warning string) { o.warnings = append(o.warnings, warning) }

// Foresee returns the warnings that the guest's state and definition give cause for. It changes nothing.
func (g Guest) Foresee(ctx context.Context, scope Scope) []string { return g.look(ctx, scope).warnings }

func (g Guest) look(ctx context.Context, scope Scope) (o outlook) {
	err := g.within(ctx, virt.CallLimit, func(found domain, state virt.State) error {
		if state == virt.Off {
			o.warn("it is not trimmed, since it is shut off; only a guest that runs can be")
			return nil
		}
		if state != virt.Running {
			o.warn("it is not trimmed, since it is paused; only a guest that runs can be")
			return nil
		}
		definition, err := found.Definition()
		if err != nil {
			return err
		}
		if scope.Disks {
			o.lookAtDisks(definition, scope.Excluded)
		}
		o.memory = scope.Memory && definition.Balloon != nil
		if scope.Memory && !o.memory {
			o.warn("its memory is not trimmed, since it has no balloon; " +
				"give it <memballoon model='virtio'/>, then shut it down and start it")
		}
		return nil
	})
	if err != nil {
		o.warn("it is not trimmed: " + err.Error())
	}
	return o
}

func (o *outlook) lookAtDisks(definition *domxml.Definition, excluded []string) {
	hasDisks, anyDiscards := false, false
	for _, disk := range definition.Disks {
		if disk.ReadOnly || slices.Contains(excluded, disk.Target) {
			continue
		}
		hasDisks = true
		anyDiscards = anyDiscards || disk.Discards
		if !disk.Discards {
			o.warn(fmt.Sprintf("disk %s is not trimmed, since it ignores discards; "+
				"give its <driver> discard='unmap', then shut the guest down and start it", disk.Target))
		}
	}
	switch {
	case !hasDisks:
	case definition.Agent == domxml.NoAgent:
		o.warn("its disks are not trimmed, since it has no guest agent; add a channel named " + domxml.AgentChannel +
			" and install qemu-guest-agent, or run `fstrim -a` in the guest")
	case definition.Agent == domxml.AgentDisconnected:
		o.warn("its disks are not trimmed, since its guest agent does not run; " +
			"start qemu-guest-agent, or run `fstrim -a` in the guest")
	default:
		o.disks = anyDiscards
	}
}

// Trim only warns of what it cannot trim. It fails if ctx ends, or if the guest does not have all of its memory back.
// The daemon then goes on with GiveBack.
func (g Guest) Trim(ctx context.Context, scope Scope) (warnings []string, err error) {
	o := g.look(ctx, scope)
	if o.disks {
		o.warnings = append(o.warnings, g.trimDisks(ctx)...)
	}
	var problem error
	if o.memory && ctx.Err() == nil {
		problem, err = g.trimMemory(ctx)
	}
	switch {
	case ctx.Err() != nil && err != nil && !errors.Is(err, errDeflating):
		return []string{err.Error()}, context.Cause(ctx)
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case problem != nil:
		o.warn("its memory is not fully trimmed: " + problem.Error())
	}
	return o.warnings, err
}
