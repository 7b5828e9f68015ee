package destination

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/control"
	"handoff/internal/owned"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/unsettled"
	"handoff/storage"
)

// A Settlement is the destination's journalled side of a handoff. It is the world that
// commit.Destination acts on.
type Settlement struct {
	unsettled.Handoff
	service *Service
	// startsQEMU is set while the transfer waits for libvirt to start the guest's QEMU.
	startsQEMU atomic.Bool
	// claimed has the paths that it writes to.
	claimed atomic.Pointer[[]string]
	// transfer is nil for a handoff that was found in the journal.
	transfer *transferHandle
	begun    atomic.Bool

	mu      sync.Mutex
	record  journal.Incoming
	machine commit.Destination
	custody owned.Custody
	resumed bool
	// resumeFailure is why libvirt last refused to resume the guest, if it has.
	resumeFailure error
	// abortCause is set if an operator has aborted the handoff.
	abortCause error
	// isGivenUp means that an operator has given up on a clear-up that keeps failing.
	isGivenUp bool
	// warning is for the source's operator.
	warning string
}

func (s *Service) addSettlement(
	record journal.Incoming, transfer *transferHandle, scripts *notify.Scripts,
) *Settlement {
	settlement := &Settlement{
		Handoff: unsettled.New(s.host, record.Handoff, control.Incoming, scripts),
		service: s, transfer: transfer, record: record,
	}
	settlement.machine = commit.Destination{DestinationState: record.State, World: settlement}
	settlement.notePaths()
	s.unsettled.Add(record.ID, settlement)
	return settlement
}

func (s *Settlement) notePaths() {
	paths := slices.Clone(s.record.FilledInPlace)
	for _, replacement := range s.record.Replacements {
		paths = append(paths, replacement.Path)
	}
	s.claimed.Store(&paths)
}

func (s *Settlement) paths() []string { return *s.claimed.Load() }

// keepForOthers takes a read-only file that has arrived whole out of the journal, so that no failure removes it.
func (s *Settlement) keepForOthers(path string) error {
	return s.step(func() error {
		all := s.record.Replacements
		i := slices.IndexFunc(all, func(r storage.Replacement) bool { return r.Path == path })
		if i < 0 {
			return nil
		}
		s.record.Replacements = slices.Concat(all[:i], all[i+1:])
		if err := s.Save(s.record.State); err != nil {
			s.record.Replacements = all
			return err
		}
		s.notePaths()
		return all[i].Confirm()
	})
}

// IsUnderWay reports whether the transfer has yet to end.
func (s *Settlement) IsUnderWay() bool { return s.transfer != nil && !s.transfer.ended.IsSet() }

// Abort is for a handoff that is under way. It returns nil only if the guest is sure to stay at the source.
func (s *Settlement) Abort(cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.machine.Held {
		return errors.New("it is too late to abort the handoff from this host; `handoff status` shows how it ends")
	}
	s.abortCause = cause
	s.transfer.cancel(cause)
	return nil
}

func (s *Settlement) stopTransfer() {
	if s.transfer != nil {
		s.transfer.cancel(errors.New("the handoff has been called off"))
		<-s.transfer.ended.Done()
	}
}

// step runs the machine, unless the handoff has been settled already.
func (s *Settlement) step(do func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Settled.IsSet() {
		return nil
	}
	if s.transfer != nil && s.transfer.ended.IsSet() && s.custody.Until.IsZero() {
		s.custody = owned.Custody{Until: s.transfer.endedAt.Add(owned.ClockSlack), Unbroken: true}
	}
	return do()
}

// start journals the handoff, before anything is made for the disks at these paths.
func (s *Settlement) start(paths []string) error {
	return s.step(func() error { return s.service.journal.Begin(s.record, paths) })
}

// noteDrafted journals the images that have been made, before any is put in place.
func (s *Settlement) noteDrafted(replacements []storage.Replacement) error {
	return s.step(func() error {
		s.record.Replacements = replacements
		s.record.Drafts, s.record.DraftDirectories = nil, nil
		s.notePaths()
		return s.Save(s.record.State)
	})
}

// noteQEMU journals the process that libvirt has started for the guest.
func (s *Settlement) noteQEMU() (qemuproc.Process, error) {
	qemu, err := qemuproc.Find(s.Domain)
	if err != nil {
		return qemu, err
	}
	return qemu, s.step(func() error {
		s.record.QEMU = &qemu
		return s.Save(s.record.State)
	})
}

func (s *Settlement) hold(leavePaused bool, definedDigest string) error {
	return s.step(func() error {
		if s.abortCause != nil {
			return s.abortCause
		}
		s.record.LeavePaused = leavePaused
		s.record.DefinedDigest = definedDigest
		return s.machine.Hold()
	})
}

// begin settles in the background, once the transfer has ended. It can be repeated.
func (s *Settlement) begin() {
	if s.begun.Swap(true) || s.Settled.IsSet() {
		return
	}
	s.Progress.Advance(control.Settling)
	s.Host.KeepTrying(func() bool {
		err := s.step(s.machine.Settle)
		if err != nil {
			s.Progress.SetProblem(err, errors.Is(err, commit.ErrAwaitingSource))
		}
		return err == nil
	})
}

// settleSoon gives libvirt a moment to end the copy's QEMU. If the handoff remains after
// that, checkUnclaimed says so.
func (s *Settlement) settleSoon() {
	const pause, limit = 50 * time.Millisecond, 5 * time.Second
	deadline := time.Now().Add(limit)
	for errors.Is(s.step(s.machine.Settle), errQEMUPending) && time.Now().Before(deadline) {
		time.Sleep(pause)
	}
}

// applyDecision acts on the source's decision. The warning is for the source's operator.
func (s *Settlement) applyDecision(outcome commit.Outcome) (warning string, err error) {
	s.stopTransfer()
	err = s.step(func() error {
		err := s.machine.Hear(outcome)
		if errors.Is(err, commit.ErrConflict) {
			s.warnBothHosts(err.Error())
			err = nil
		}
		warning = s.warning
		return err
	})
	return warning, err
}

func (s *Settlement) warnBothHosts(warning string) {
	s.warning = warning
	s.Progress.Warn(warning)
}

// Save implements commit.DestinationWorld.
func (s *Settlement) Save(state commit.DestinationState) error {
	s.record.State = state
	return s.service.journal.Save(s.record)
}

// Forget implements commit.DestinationWorld.
func (s *Settlement) Forget() error {
	s.remember()
	defer s.Host.Settled.Raise()
	return s.service.unsettled.Forget(&s.Handoff, s.record, s.machine.Outcome)
}
