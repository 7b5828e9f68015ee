package source

import (
	"context"
	"errors"
	"fmt"

	"handoff/internal/virt"
	"handoff/migrate/internal/qemuproc"
)

// A guest is the domain that a transfer sends.
type guest struct {
	virt.Domain
	libvirt    *virt.Conn
	qemu       qemuproc.Process
	wasRunning bool
	// isStopped means that it is shut off, and has no QEMU.
	isStopped bool
	// daemon outlasts the transfer, whose end closes the connection above.
	daemon context.Context
}

func findGuest(ctx, daemon context.Context, uuid string, isStopped bool) (g *guest, err error) {
	g = &guest{daemon: daemon, isStopped: isStopped}
	g.libvirt, err = virt.ConnectWithin(ctx)
	if err != nil {
		return nil, err
	}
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
