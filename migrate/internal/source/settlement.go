package source

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"handoff/internal/control"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/source/switchover"
	"handoff/migrate/internal/unsettled"
)

// A Settlement is the source's journalled side of a handoff. It is the world that
// commit.Source acts on.
type Settlement struct {
	unsettled.Handoff
	service *Service
	// abort is nil for a handoff that was found in the journal.
	abort func(cause error) error
	limit switchover.Limit

	// superseded means that a later migration of the guest has begun here.
	superseded atomic.Bool
	// mayHaveInactiveDisks is set at the pause, for a guest that QEMU may resume without taking its images back.
	mayHaveInactiveDisks atomic.Bool
	// begun means that the transfer has ended.
	begun atomic.Bool
	// sawMigration means that QEMU was seen to end while libvirt had no cause to resume the guest.
	sawMigration atomic.Bool
	// outcome is a copy of the machine's, for readers that cannot wait for mu.
	outcome atomic.Pointer[commit.Outcome]
	// told is set once the destination has acted on the outcome, and restored once this host has.
	told, restored *syncx.Latch

	mu      sync.Mutex
	record  journal.Outgoing
	machine commit.Source
	client  *protocol.Client // the transfer's own, for the first try
	// isJournalled is false for a handoff that was refused before it had changed anything.
	isJournalled bool
	// isResolved means that an operator has decided, and isForgotten that one has given up on the destination.
	isResolved, isForgotten bool
	// isRefused means that an operator has discarded the destination's copy of a guest that is shut off.
	isRefused bool

	// reporting is held while the handoff's report is written.
	reporting sync.Mutex
}

func (s *Service) addSettlement(record journal.Outgoing, abort func(error) error) *Settlement {
	scripts := notify.NewScripts(s.host, record.Handoff, commit.Stay)
	settlement := &Settlement{
		Handoff: unsettled.New(s.host, record.Handoff, control.Outgoing, scripts),
		service: s, abort: abort, record: record, isJournalled: abort == nil,
		told: syncx.NewLatch(), restored: syncx.NewLatch(),
	}
	settlement.machine = commit.Source{SourceState: record.State, World: settlement}
	s.unsettled.Add(record.ID, settlement)
	return settlement
}

func (s *Settlement) knownOutcome() commit.Outcome {
	if outcome := s.outcome.Load(); outcome != nil {
		return *outcome
	}
	return ""
}

// IsUnderWay reports whether the transfer has yet to end.
func (s *Settlement) IsUnderWay() bool { return s.abort != nil && !s.begun.Load() }

// Abort is for a handoff that is under way.
func (s *Settlement) Abort(cause error) error { return s.abort(cause) }

// start journals the handoff, before either host changes anything.
func (s *Settlement) start(disks []protocol.DiskOffer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var paths []string
	for _, disk := range disks {
		for _, layer := range disk.Layers {
			paths = append(paths, layer.Path)
		}
		if disk.Method == protocol.Mirrored {
			s.record.Mirrors = append(s.record.Mirrors, virt.Mirror{Target: disk.Target, Job: disk.Export})
		}
	}
	s.record.Libvirtd = virt.DaemonPID()
	err := s.Host.Journal().Begin(s.record, paths)
	s.isJournalled = err == nil
	return err
}

func (s *Settlement) offer(leftBehind []string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record.LeftBehind = leftBehind
	s.record.QEMU.NoteMigration()
	if err := s.machine.Offer(); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	return nil
}

func (s *Settlement) decide(outcome commit.Outcome) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.machine.Decide(outcome)
}

// begin settles in the background. It takes over the transfer's client, unless that is nil.
func (s *Settlement) begin(client *protocol.Client) {
	s.mu.Lock()
	s.client = client
	s.mu.Unlock()
	s.begun.Store(true)
	s.Progress.Advance(control.Settling)
	s.Host.KeepTrying(s.trySettling)
}

func (s *Settlement) settle() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Settled.IsSet() {
		return nil
	}
	wasRestored := s.machine.Restored
	err := s.machine.Settle()
	if s.isRefused {
		s.isRefused = false
		return errors.Join(errKeptThere, s.machine.Decide(commit.Stay))
	}
	if s.machine.Restored && !wasRestored {
		s.restored.Set()
		s.Host.Settled.Raise()
	}
	return err
}

func (s *Settlement) trySettling() bool {
	err := s.settle()
	// Once the destination knows, libvirt's last steps here are not worth a warning.
	isRoutine := errors.Is(err, commit.ErrPending) && s.told.IsSet()
	if err != nil && !isRoutine {
		s.Progress.SetProblem(err, errors.Is(err, commit.ErrUnknown))
	}
	return err == nil
}

func (s *Settlement) hasQEMU() bool { return !s.record.IsStopped && s.record.QEMU.Lives() }

// Save implements commit.SourceWorld.
func (s *Settlement) Save(state commit.SourceState) error {
	s.record.State = state
	if !s.isJournalled {
		return nil // It has taken no room, and a restart has nothing to settle.
	}
	return s.Host.Journal().Save(s.record)
}

// Forget implements commit.SourceWorld.
func (s *Settlement) Forget() error {
	if err := s.service.unsettled.Forget(&s.Handoff, s.record, s.machine.Outcome); err != nil {
		return err
	}
	s.Host.Settled.Raise()
	if s.machine.Outcome == commit.Move && s.Host.Departed != nil {
		go s.Host.Departed(s.UUID) // The runner may be waiting for this settlement's lock.
	}
	return nil
}

// Fate implements commit.SourceWorld.
func (s *Settlement) Fate() (fate commit.Fate, err error) {
	qemu := s.record.QEMU
	switch {
	case s.record.IsStopped:
		return commit.Survived, nil // It moves only by our own decision, and there has been none.
	case s.sawMigration.Load(), !qemu.Lives() && qemu.EndedByMigration():
		return commit.Migrated, nil
	case s.superseded.Load():
		return commit.Survived, nil
	case !qemu.Lives():
		return commit.Vanished, nil
	}
	err = s.whenIdle(func(virt.Domain, virt.State) error {
		fate = commit.Survived
		return nil
	})
	return fate, err
}

// whenIdle calls use if our QEMU lives and libvirt is done with the migration.
func (s *Settlement) whenIdle(use func(virt.Domain, virt.State) error) error {
	ctx, cancel := context.WithCancelCause(s.Host.Lifetime)
	defer cancel(nil)
	// A call that meets libvirt ending the domain may wait half a minute, with the guest paused.
	go func(qemu qemuproc.Process) {
		cancel(syncx.Every(ctx, 100*time.Millisecond, nil, func() error {
			if !qemu.Lives() {
				return commit.ErrPending
			}
			return nil
		}))
	}(s.record.QEMU)
	return virt.WithDomain(ctx, s.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return commit.ErrPending // QEMU is on its way out.
		}
		job, err := domain.Job()
		if err != nil {
			return err
		}
		// The state may have changed as the job ended.
		state, err = domain.State()
		if err != nil {
			return err
		}
		if job.Active || state == virt.Off || !s.record.QEMU.Lives() {
			return commit.ErrPending
		}
		return use(*domain, state)
	})
}

// Restore implements commit.SourceWorld.
func (s *Settlement) Restore(outcome commit.Outcome) (err error) {
	s.outcome.Store(&outcome)
	s.FreeRoom()
	if outcome == commit.Move {
		err = errors.Join(s.Host.Tethers().NoteLeft(s.ID, s.UUID, s.Started), s.undefineStopped(), s.noteLeftDisks())
	} else {
		if s.hasQEMU() && !s.superseded.Load() {
			s.endAbandonedStorageCopy()
			err = s.whenIdle(s.restoreGuest)
		}
		err = errors.Join(err, s.Host.Tethers().NoteStayed(s.ID))
	}
	err = errors.Join(err, s.noteLocation(outcome))
	s.reportOutcome(outcome)
	if err == nil {
		s.Scripts.End(outcome)
	}
	return err
}

func (s *Settlement) noteLeftDisks() error {
	for _, path := range s.record.LeftBehind {
		err := s.Host.LeftDisks().Record(s.UUID, path)
		if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
			s.Progress.Warn(fmt.Sprintf("there is no room to note that the guest left %s, "+
				"so that will be in the way of its return", path))
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := s.Host.Caches.NoteLeft(s.UUID, s.Domain, s.record.LeftBehind); err != nil {
		s.Progress.Log.WithError(err).Warn("the disks that the guest left will not speed up its return")
	}
	return nil
}

// restoreGuest does what libvirt does itself, unless it or virsh died at the wrong moment.
func (s *Settlement) restoreGuest(domain virt.Domain, state virt.State) error {
	if s.record.WasRunning && state == virt.PausedByMigration {
		if err := domain.Resume(); err != nil {
			return err
		}
	}
	if state == virt.Running && s.mayHaveInactiveDisks.Load() {
		domain.Continue()
		s.Progress.Log.Info("told QEMU to take the guest's images back")
	}
	if err := s.limit.Restore(domain); err != nil {
		s.Progress.Log.WithError(err).Warn("could not put QEMU's downtime limit back")
	}
	if virt.DaemonPID() == s.record.Libvirtd {
		return nil // The libvirtd that began the mirrors has ended them.
	}
	for _, mirror := range s.record.Mirrors {
		if err := domain.DropMirror(mirror); err != nil {
			s.Progress.Warn(err.Error())
		}
	}
	return nil
}
