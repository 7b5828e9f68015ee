package destination

import (
	"context"
	"errors"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/rpc"
)

// errSourceKept is the cause of any failure once the guest is held.
var errSourceKept = errors.New("the source kept the guest")

func (t *transfer) finish(request *protocol.FinishRequest) (reply protocol.Reply, err error) {
	if t.guest.isStopped {
		return reply, t.finishStopped(request)
	}
	m, err := t.readFinish(request.Arguments)
	if err != nil {
		return reply, err
	}
	t.phase = holding
	if t.guest.isOffline() {
		reply.Libvirt, err = t.qemu.Load().Finish(m)
		return reply, err
	}
	t.settlement.Progress.Advance(control.Switching)
	t.scripts.Switchover()
	if err := t.verify(request); err != nil {
		return reply, err
	}
	leavePaused := m.Flags.Has(rpc.Paused)
	m.Flags |= rpc.Paused
	reply.Libvirt, err = t.qemu.Load().Finish(m)
	if err != nil {
		return reply, t.qemu.Load().AddLogTail(err)
	}
	t.disks.NoteQEMUsLocks()
	return reply, t.hold(leavePaused)
}

// readFinish keeps a peer's Finish to the migration that it prepared.
func (t *transfer) readFinish(arguments []byte) (*rpc.Migration, error) {
	m, err := rpc.ParseMigration(rpc.Finish, arguments)
	if err != nil {
		return nil, err
	}
	m.Flags = t.guest.migration.Flags&^rpc.Paused | m.Flags&rpc.Paused
	m.Cancelled = false
	m.Set(rpc.DomainName, t.guest.Name)
	return m, t.takeStored(m)
}

// verify returns once the copy is known to be whole and durable.
func (t *transfer) verify(request *protocol.FinishRequest) error {
	if err := t.sink.complete.Wait(t.ctx); err != nil {
		return err
	}
	if !t.guest.isStopped {
		if err := t.qemu.Load().Memory.Check(request.Memory); err != nil {
			return err
		}
	}
	if err := t.disks.FinishWritable(request.Sizes); err != nil {
		return err
	}
	if t.ctx.Err() != nil {
		return context.Cause(t.ctx) // The copy of a base may have failed.
	}
	return t.disks.CheckLockable()
}

// hold journals that the guest is held, and ends the transfer.
func (t *transfer) hold(leavePaused bool) error {
	definedDigest, err := t.digestOfDefinition()
	if err != nil {
		return err
	}
	if t.ctx.Err() != nil {
		return context.Cause(t.ctx)
	}
	if err := t.settlement.hold(leavePaused, definedDigest); err != nil {
		return err
	}
	_ = t.end(errSourceKept) // It returns that same error.
	// The source's decision is due within a round trip. If it is late, status says so.
	time.AfterFunc(protocol.LinkDownAfter, t.settlement.begin)
	fault.Reach(fault.FinishSent)
	return t.checkHolding()
}

// digestOfDefinition returns "" unless Finish has stored a definition.
func (t *transfer) digestOfDefinition() (digest string, err error) {
	if !t.guest.migration.Flags.Has(rpc.Persist) {
		return "", nil
	}
	err = virt.WithDomain(t.ctx, t.guest.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
		if domain == nil && t.guest.isStopped {
			return virt.ErrNoDomain
		} else if domain == nil {
			return t.qemu.Load().ExplainEnd()
		}
		stored, err := domain.StoredXML()
		digest = digestOfXML(stored)
		return err
	})
	return digest, err
}

// checkHolding is the last check before the source lets go of the guest.
func (t *transfer) checkHolding() error {
	if _, err := qemuproc.Find(t.guest.Name); err != nil && !t.guest.isStopped {
		return t.qemu.Load().ExplainEnd()
	}
	return t.disks.CheckLockable()
}
