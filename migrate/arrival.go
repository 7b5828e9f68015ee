package migrate

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/storage"
)

// An arrival is the destination's record of a handoff, and its commit.DestinationWorld.
type arrival struct {
	heading
	*notice
	host   *Host
	herald *herald
	paths  []string // that it replaces
	// transfer is nil for an arrival that was found in the journal.
	transfer *transferHandle
	settling atomic.Bool
	settled  latch

	mu      sync.Mutex
	record  arrivalRecord
	machine commit.Destination
	resumed bool
	warning string
}

// A transferHandle lets others end a transfer, and know when it has let go of the disks.
type transferHandle struct {
	cancel func(error)
	ended  latch
}

func (h *Host) addArrival(record arrivalRecord, transfer *transferHandle, herald *herald) *arrival {
	a := &arrival{
		heading: record.heading, notice: newNotice(record.heading, control.Incoming, h.Log), host: h,
		herald: herald, transfer: transfer, settled: newLatch(), record: record,
	}
	a.machine = commit.Destination{DestinationState: record.State, World: a}
	for _, r := range record.Replacements {
		a.paths = append(a.paths, r.Path)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.arrivals[a.ID] = a
	return a
}

func (a *arrival) transferring() bool { return a.transfer != nil && !a.transfer.ended.isSet() }

func (a *arrival) stopTransfer() {
	if a.transfer != nil {
		a.transfer.cancel(errors.New("the handoff has been called off"))
		<-a.transfer.ended.done
	}
}

// step runs the machine, unless it has already been forgotten.
func (a *arrival) step(do func() error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.settled.isSet() {
		return nil
	}
	return do()
}

func (a *arrival) hold(leavePaused bool) error {
	return a.step(func() error {
		a.record.LeavePaused = leavePaused
		return a.machine.Hold()
	})
}

// beginSettling is for an arrival whose transfer has ended.
func (a *arrival) beginSettling() {
	if a.settling.Swap(true) || a.settled.isSet() {
		return
	}
	a.advance(control.Settling)
	a.host.keepTrying(func() bool {
		err := a.step(a.machine.Settle)
		if err != nil {
			a.stuck(err, errors.Is(err, commit.ErrAwaitingSource))
		}
		return err == nil
	})
}

// hear acts on the source's word. The warning is for the source's operator.
func (a *arrival) hear(outcome commit.Outcome) (warning string, err error) {
	a.stopTransfer()
	err = a.step(func() error {
		err := a.machine.Hear(outcome)
		if warning = a.warning; errors.Is(err, commit.ErrConflict) {
			a.warn(err.Error())
			warning, err = err.Error(), nil
		}
		return err
	})
	return warning, err
}

func (a *arrival) force(outcome commit.Outcome) error {
	if a.transferring() {
		return errors.New("the handoff is under way; to stop it, run `virsh domjobabort` at the source")
	}
	return a.step(func() error {
		if err := a.machine.Force(outcome); err != nil {
			return err
		}
		a.log.WithField("keep", outcome).Warn("an operator decided the handoff")
		a.stuck(fmt.Errorf("an operator kept the %s's copy, and the source has not been heard from", outcome), false)
		return nil
	})
}

func (a *arrival) Save(state commit.DestinationState) error {
	a.record.State = state
	return durable.Save(a.host.journal.arrivalPath(a.ID), a.record)
}

func (a *arrival) Forget() error {
	if err := durable.Remove(a.host.journal.arrivalPath(a.ID)); err != nil {
		return err
	}
	a.host.mu.Lock()
	defer a.host.mu.Unlock()
	delete(a.host.arrivals, a.ID)
	a.settled.set()
	a.log.WithField("guest_at", a.machine.Outcome).Info("handoff is settled")
	return nil
}

func (a *arrival) Adopt() error {
	err := withDomain(a.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off && !a.resumed {
			a.warning = "the guest's QEMU at the destination ended before it could resume; its disks there are complete, so start it there"
			a.warn(a.warning)
		}
		if state == virt.Off || state == virt.Running || a.resumed || a.record.LeavePaused {
			return nil
		}
		return domain.Resume()
	})
	if err != nil {
		return fmt.Errorf("resume the guest: %w", err)
	}
	a.resumed = true
	a.herald.end(commit.Move)
	for _, r := range a.record.Replacements {
		if err := r.Confirm(); err != nil {
			return err
		}
		if r.KeepAside {
			a.log.WithField("path", r.Aside).Info("kept the file that was in the disk's place")
		}
	}
	if err := errors.Join(a.host.Caches.Drop(a.UUID), a.host.Caches.KeepMemory(a.UUID, a.record.KeepsMemory)); err != nil {
		a.log.WithError(err).Warn("could not update the guest's cache")
	}
	a.host.Arrived(a.UUID)
	return nil
}

func (a *arrival) Discard() error {
	if err := withDomain(a.UUID, a.discardDomain); err != nil {
		return err
	}
	if err := a.host.Tracker.Release(a.UUID); err != nil {
		return err
	}
	if a.record.StartsTracking {
		if err := a.host.Tracker.Untrack(a.UUID); err != nil {
			return err
		}
	}
	defer a.herald.end(commit.Stay)
	return undo(a.record.Replacements)
}

func undo(replacements []storage.Replacement) (err error) {
	for _, r := range slices.Backward(replacements) {
		err = errors.Join(err, r.Undo())
	}
	return err
}

func (a *arrival) discardDomain(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
	if state == virt.Running {
		return errors.New("the guest stayed at the source, yet someone has resumed the copy on this host; end it with `virsh destroy`")
	}
	if state != virt.Off {
		// libvirt may be ending it too, since the connection that prepared it has closed.
		if err := domain.Destroy(); err != nil {
			if state, _ := domain.State(); state != virt.Off {
				return err
			}
		}
	}
	if !a.record.Defines || domain == nil {
		return nil
	}
	switch stored, err := domain.StoredXML(); {
	case err == nil && stored == a.record.FormerXML:
		return nil
	case err != nil:
		return err
	case a.record.FormerXML == "":
		return domain.Undefine()
	}
	return conn.Define(a.record.FormerXML)
}
