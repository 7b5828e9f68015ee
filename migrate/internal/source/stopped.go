package source

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// libvirt cannot migrate a guest that is shut off, so we take its part too. The files go byte for byte, and the
// destination defines and holds the guest. From the offer on, the hook lets neither host start it. If it
// is then still as it was, it has moved.

// MoveStopped returns nil if the guest has moved.
func (j *Job) MoveStopped(call control.MoveCall) error {
	s := j.service
	caller, hangUp := context.WithCancelCause(s.host.Lifetime)
	defer hangUp(errHungUp)
	if err := j.connect(hangUp); err != nil {
		return err
	}
	client, err := protocol.Dial(caller, s.host.Settings().Config, call.Peer)
	if err != nil {
		return err
	}
	t := newTransfer(caller, s, client)
	t.stopped, t.autostarts = &call, call.Autostarts
	j.attach(t)
	defer t.close()
	if err := t.moveStopped(); err != nil {
		t.tasks.fail(err)
		return context.Cause(t.tasks.ctx)
	}
	return nil
}

func (t *transfer) moveStopped() error {
	ctx := t.tasks.ctx
	if _, err := t.client.Greet(ctx); err != nil {
		return err
	}
	m, err := t.readStopped()
	if err != nil {
		return err
	}
	xml := m.Get(rpc.DomainXML)
	wanted, err := virt.ParseDefinition(xml)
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
	t.phases.enter(finishing)
	if _, err := t.callFinish(ctx, &protocol.FinishRequest{Sizes: t.disks.fileSizes()}); err != nil {
		return err
	}
	return t.commitStopped(xml)
}

func isSave(l *layer) bool { return l.disk.IsManagedSave() }

func (t *transfer) readStopped() (m *rpc.Migration, err error) {
	err = virt.WithDomain(t.tasks.ctx, t.stopped.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) (err error) {
		if domain == nil {
			return virt.ErrNoDomain
		}
		m, err = plan.MigrationWhenStopped(*domain)
		return err
	})
	return m, err
}

// onlyBulk is the stage of a guest that has no pause to come.
type onlyBulk struct{}

func (onlyBulk) stage() adapt.Stage   { return adapt.Bulk }
func (onlyBulk) slack() time.Duration { return 0 }

func (t *transfer) sendStopped(wanted *virt.Definition, reply protocol.Reply) error {
	if err := t.startEncoder(wanted, reply); err != nil {
		return err
	}
	status := t.settlement.status
	t.disks.connect(diskPeers{encoder: t.encoder, client: t.client, phases: t.phases, status: status})
	t.tuner = &tuner{encoder: t.encoder, stages: onlyBulk{}, status: status, started: t.settlement.Started}
	rate := newRateLimit(t.guest, t.client.Session, t.settings.Bandwidth.BytesPerSecond, 0, &t.service.admission)
	rate.apply()
	t.tasks.start(func() error {
		return syncx.Every(t.tasks.ctx, time.Second, nil, func() error {
			rate.apply()
			return nil
		})
	})
	t.phases.enter(queued)
	if err := t.awaitTurn(); err != nil {
		return err
	}
	expected := max(1, t.disks.expectedData(false))
	t.tasks.start(func() error { return t.tuner.run(t.tasks.ctx, expected) })
	if err := t.disks.sendFiles(t.tasks.ctx); err != nil {
		return err
	}
	t.phases.enter(sendingMemory) // There is none.
	return t.encoder.Barrier(protocol.MemorySpace, protocol.AllSent)
}

// commitStopped takes the guest's definition as it was sent.
func (t *transfer) commitStopped(xml string) error {
	if err := t.settlement.offer(t.disks.leftBehind()); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	fault.Reach(fault.Offered)
	if err := t.guest.checkStopped(); err != nil {
		return err
	}
	if now, err := t.guest.MigratableStoredXML(); err != nil || now != xml {
		return errors.Join(err, errors.New("the guest's definition has changed meanwhile; move it again"))
	}
	if slices.ContainsFunc(t.disks.layers, isSave) != virt.HasManagedSave(t.guest.Name()) {
		return errors.New("the guest has run meanwhile; move it again")
	}
	for _, l := range t.disks.layers {
		if l.plan.Action == protocol.CopyFile && !l.isUnchanged() || l.isWritableFile() && storage.InUse(l.Path) {
			return l.explain(errors.New("it has been used meanwhile; move the guest again"))
		}
	}
	if err := t.refuseAborts(); err != nil {
		return err
	}
	if err := t.settlement.decide(commit.Move); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	t.phases.enter(offered)
	fault.Reach(fault.Taken)
	return nil
}

// letGoOfStopped does what libvirt does after a migration. It waits until the destination has the guest
// for good, so that an operator who gives up on that host still has it here.
func (s *Settlement) letGoOfStopped() error {
	if !s.record.IsStopped {
		return nil
	}
	if !s.told.IsSet() {
		return commit.ErrPending
	}
	return virt.WithDomain(s.host.Lifetime, s.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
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
