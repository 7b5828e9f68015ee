package migrate

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/owned"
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
	custody owned.Custody
	// excused means that an operator has given up on a clear-up that keeps failing.
	excused bool
}

// A transferHandle lets others end a transfer, and know when it has let go of the disks.
type transferHandle struct {
	cancel func(error)
	ended  latch
	// These may be used once it has ended.
	endedAt    time.Time
	neverWrote func(storage.Replacement) bool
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
	if a.transfer != nil && a.transfer.ended.isSet() && a.custody.Until.IsZero() {
		a.custody = owned.Custody{Until: a.transfer.endedAt.Add(owned.ClockSlack), Unbroken: true}
	}
	return do()
}

// noteQEMU journals the process that libvirt has started for the guest.
func (a *arrival) noteQEMU() error {
	qemu, err := findQEMU(a.Domain)
	if err != nil {
		return err
	}
	return a.step(func() error {
		a.record.QEMU = &qemu
		return a.Save(a.record.State)
	})
}

// settleSoon gives libvirt a moment to end the copy's QEMU. If the arrival remains after
// that, checkUnclaimed says so.
func (a *arrival) settleSoon() {
	const pause, limit = 50 * time.Millisecond, 5 * time.Second
	deadline := time.Now().Add(limit)
	for errors.Is(a.step(a.machine.Settle), errQEMUPending) && time.Now().Before(deadline) {
		time.Sleep(pause)
	}
}

func (a *arrival) hold(leavePaused bool, definedDigest string) error {
	return a.step(func() error {
		a.record.LeavePaused, a.record.DefinedDigest = leavePaused, definedDigest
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
		return errors.New("the handoff is under way; to stop it, run `handoff abort`")
	}
	return a.step(func() error {
		if outcome == a.machine.Outcome && !a.machine.Done {
			a.excused = true
			return a.machine.Settle()
		}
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
	err := withDomain(a.host.ctx, a.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off && !a.resumed {
			a.warning = "the guest's QEMU at the destination ended before it could resume; its disks there are complete, so start it there"
			a.warn(a.warning)
		}
		if state == virt.Off || state == virt.Running || a.resumed || a.record.LeavePaused {
			return nil
		}
		if err := a.checkOurQEMU(domain); errors.Is(err, errOtherQEMU) {
			a.warn("left the domain paused: " + err.Error())
			return nil
		} else if err != nil {
			return err
		}
		return domain.Resume()
	})
	if err != nil {
		return fmt.Errorf("resume the guest: %w", err)
	}
	a.resumed = true
	a.herald.end(commit.Move)
	for _, r := range a.record.Replacements {
		if err := a.excuse(r.Confirm()); err != nil {
			return err
		}
		if _, err := os.Lstat(r.Aside); err == nil {
			a.log.WithField("path", r.Aside).Info("kept the file that was in the disk's place")
		}
	}
	if err := errors.Join(a.host.Caches.Drop(a.UUID), a.host.Caches.KeepMemory(a.UUID, a.record.KeepsMemory)); err != nil {
		a.log.WithError(err).Warn("could not update the guest's cache")
	}
	a.host.Arrived(a.UUID)
	return nil
}
