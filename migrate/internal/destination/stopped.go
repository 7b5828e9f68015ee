package destination

import (
	"errors"
	"fmt"
	"slices"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// A guest that is shut off gets no QEMU. The hook holds it, by refusing to start it until the source has decided.

func (g *guest) bringsSave() bool {
	return slices.ContainsFunc(g.request.Disks, protocol.DiskOffer.IsManagedSave)
}

// checkNoOtherSave keeps the guest from resuming with memory that does not fit its disks.
func (t *transfer) checkNoOtherSave() error {
	if domxml.HasManagedSave(t.guest.Name) && !t.guest.bringsSave() {
		return errors.New("there is an older managed save under the guest's name; " +
			"remove it there with `virsh managedsave-remove`")
	}
	return nil
}

func (t *transfer) finishStopped(request *protocol.FinishRequest) error {
	t.phase = holding
	if err := t.verify(request); err != nil {
		return err
	}
	t.settlement.Progress.Advance(control.Switching)
	err := virt.WithConn(t.ctx, func(conn *virt.Conn) error {
		if t.guest.bringsSave() {
			if err := conn.EditManagedSave(t.guest.Name, t.editStored); err != nil {
				return fmt.Errorf("give the managed save this host's names: %w", err)
			}
		}
		return t.defineStopped(conn)
	})
	if err != nil {
		return err
	}
	return t.hold(false)
}

// defineStopped makes sure that libvirt will use the NVRAM that has come. Where the definition names none,
// this host's libvirt may choose a file of another name or format than the source's did.
func (t *transfer) defineStopped(conn *virt.Conn) error {
	xml := t.guest.migration.Get(rpc.DomainXML)
	if err := conn.Define(xml); err != nil || !slices.ContainsFunc(t.guest.request.Disks, protocol.DiskOffer.IsNVRAM) {
		return err
	}
	domain, err := conn.Lookup(t.guest.UUID)
	if err != nil {
		return err
	}
	defined, err := domain.Definition()
	if err != nil || defined.NVRAM == t.guest.NVRAM {
		return err
	}
	xml, err = domxml.WithNVRAM(xml, t.guest.NVRAM)
	if err != nil {
		return err
	}
	return conn.Define(xml)
}

// adoptRecords gives libvirt the metadata of the guest's snapshots and checkpoints. What it refuses stays saved.
func (s *Settlement) adoptRecords() error {
	if s.record.Records.IsEmpty() {
		return nil
	}
	if err := s.Host.SavedSnapshots().Put(s.UUID, s.record.Records); err != nil {
		return fmt.Errorf("keep the records of the guest's snapshots: %w", err)
	}
	if err := s.Host.SavedSnapshots().Return(s.Host.Lifetime, s.UUID); err != nil {
		s.warnBothHosts("at the destination, " + err.Error())
	}
	return nil
}
