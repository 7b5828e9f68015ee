package source

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
	"handoff/migrate/internal/negotiate"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/rpc"
)

// libvirt cannot migrate a guest that is shut off, so we take its part too. The files go byte for byte, and the
// destination defines and holds the guest. From the offer on, the hook lets neither host start it. If it
// is then still as it was, it has moved.

// MoveStopped returns nil if the guest has moved.
func (j *Job) MoveStopped(call control.MoveCall) error {
	s := j.service
	caller, hangUp := context.WithCancelCause(s.host.Lifetime)
	defer hangUp(ErrHungUp)
	if err := j.Connect(hangUp); err != nil {
		return err
	}
	client, err := protocol.DialAndGreet(caller, s.host.Settings().Config, call.Peer)
	if err != nil {
		return err
	}
	t := s.NewTransfer(caller, client, j, call.Autostarts)
	t.stopped = &call
	defer t.Close()
	if err := t.moveStopped(); err != nil {
		t.tasks.Fail(err)
		return t.tasks.Cause()
	}
	return nil
}

func (t *Transfer) moveStopped() error {
	ctx := t.tasks.Context()
	m, err := t.readStopped()
	if err != nil {
		return err
	}
	xml := m.Get(rpc.DomainXML)
	wanted, err := domxml.ParseDefinition(xml)
	if err != nil {
		return err
	}
	reply, err := t.prepareBothHosts(m, t.newPlanRequest(m.Encode(rpc.Prepare), wanted), wanted, nil)
	if err != nil {
		return err
	}
	if err := t.sendStopped(wanted, reply); err != nil {
		return err
	}
	t.phases.Enter(phase.Finishing)
	if _, err := t.callFinish(ctx, &protocol.FinishRequest{Sizes: t.disks.FileSizes()}); err != nil {
		return err
	}
	return t.commitStopped(xml)
}

func (t *Transfer) readStopped() (m *rpc.Migration, err error) {
	ctx := t.tasks.Context()
	err = virt.WithDomain(ctx, t.stopped.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) (err error) {
		if domain == nil {
			return virt.ErrNoDomain
		}
		m, err = negotiate.MigrationWhenStopped(*domain)
		return err
	})
	return m, err
}

// onlyBulk is the stage of a guest that has no pause to come.
type onlyBulk struct{}

func (onlyBulk) Stage() adapt.Stage   { return adapt.Bulk }
func (onlyBulk) Slack() time.Duration { return 0 }

func (t *Transfer) sendStopped(wanted *domxml.Definition, reply protocol.Reply) error {
	if err := t.startEncoder(wanted, reply); err != nil {
		return err
	}
	t.tuner = t.newTuner(onlyBulk{}, nil)
	applyRateLimit := t.limitRate(0)
	t.tasks.Start(func() error {
		return syncx.Every(t.tasks.Context(), time.Second, nil, func() error {
			applyRateLimit()
			return nil
		})
	})
	t.phases.Enter(phase.Queued)
	if err := t.awaitTurn(); err != nil {
		return err
	}
	pass := t.disks.FirstPass(false)
	t.tasks.Start(func() error { return t.tuner.run(t.tasks.Context(), pass) })
	if err := t.disks.SendFiles(t.encoder); err != nil {
		return err
	}
	t.phases.Enter(phase.SendingMemory) // The guest has no memory to send, but the report lists every phase.
	return t.encoder.Barrier(protocol.MemorySpace, protocol.AllSent)
}

// commitStopped takes the guest's definition as it was sent.
func (t *Transfer) commitStopped(xml string) error {
	if err := t.settlement.offer(t.disks.LeftBehind()); err != nil {
		return err
	}
	fault.Reach(fault.Offered)
	if err := t.guest.checkStopped(); err != nil {
		return err
	}
	if now, err := t.guest.MigratableStoredXML(); err != nil || now != xml {
		return errors.Join(err, errors.New("the guest's definition has changed meanwhile; move it again"))
	}
	if t.disks.HasManagedSave() != domxml.HasManagedSave(t.guest.Name()) {
		return errors.New("the guest has run meanwhile; move it again")
	}
	if err := t.disks.CheckUnchanged(); err != nil {
		return err
	}
	if point := t.point(); point != nil {
		if err := point.CheckUnchanged(); err != nil {
			return err
		}
	}
	if err := t.refuseAborts(); err != nil {
		return err
	}
	if err := t.settlement.decide(commit.Move); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	t.phases.Enter(phase.Offered)
	fault.Reach(fault.Taken)
	return nil
}

// undefineStopped does what libvirt does after a migration. It waits until the destination has the guest
// for good, so that an operator who gives up on that host still has it here.
func (s *Settlement) undefineStopped() error {
	if !s.record.IsStopped {
		return nil
	}
	if !s.told.IsSet() {
		return commit.ErrPending
	}
	return virt.WithDomain(s.Host.Lifetime, s.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if domain == nil || state != virt.Off {
			return nil // Only a host without the hook could have started it.
		}
		// The save would not fit the disks with which the guest may come back.
		if err := domain.RemoveManagedSave(); err != nil || s.record.KeepsSource {
			return err
		}
		return domain.Undefine()
	})
}
