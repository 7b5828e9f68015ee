package source

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"handoff/internal/virt"
	"handoff/migrate/internal/qemuproc"
)

// A guest is the domain that a transfer sends.
type guest struct {
	virt.Domain
	libvirt     *virt.Conn
	qemu        qemuproc.Process
	qemuVersion virt.Version
	wasRunning  bool
	// isStopped means that it is shut off, and has no QEMU.
	isStopped bool
	// wasSuspended means that we have paused it, and not QEMU.
	wasSuspended atomic.Bool
	// daemon outlasts the transfer, whose end closes the connection above.
	daemon context.Context
}

func findGuest(ctx, daemon context.Context, uuid string, isStopped bool) (g *guest, err error) {
	g = &guest{daemon: daemon, isStopped: isStopped}
	g.libvirt, err = virt.ConnectWithin(ctx)
	if err != nil {
		return nil, err
	}
	g.qemuVersion, _ = g.libvirt.QEMUVersion() // One that is not known counts as old.
	g.Domain, err = g.libvirt.Lookup(uuid)
	if err != nil {
		return nil, fmt.Errorf("the guest must run on the same host as this daemon: %w", err)
	}
	if isStopped {
		return g, g.checkStopped()
	}
	state, err := g.State()
	if err != nil {
		return nil, err
	}
	g.wasRunning = state == virt.Running
	g.qemu, err = qemuproc.Find(g.Name())
	return g, err
}

func (g *guest) checkStopped() error {
	state, err := g.State()
	if err == nil && state != virt.Off {
		return errors.New("the guest has been started meanwhile; move it again")
	}
	return err
}

// Pause makes QEMU converge. libvirt counts a pause during a migration as part of it, and
// resumes the guest wherever it ends up.
//
// It has a connection of its own, so that the transfer's end cannot cut it off half way.
func (g *guest) Pause() error {
	return virt.WithDomain(g.daemon, g.UUID(), func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state != virt.Running {
			return nil
		}
		g.wasSuspended.Store(true)
		if err := domain.Suspend(); err != nil {
			return err
		}
		// A plain pause means that the migration had just failed, and nobody else would undo it.
		if state, _ := domain.State(); state == virt.Paused {
			return domain.Resume()
		}
		return nil
	})
}

var qemuWithSoundAborts = virt.Version{Major: 10}

// mayResumeWithInactiveDisks is for a guest that has paused for the switchover. If QEMU has stopped it, QEMU also
// resumes it after an abort. Before 10.0 it does so with its images still given up, if the abort comes just as it
// gives them up. It then crashes at the guest's next write, or at the next migration.
func (g *guest) mayResumeWithInactiveDisks() bool {
	return !g.wasSuspended.Load() && qemuWithSoundAborts.After(g.qemuVersion)
}
