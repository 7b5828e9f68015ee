package destination

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/owned"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/replica/store"
	"handoff/migrate/internal/sharedfiles"
)

var (
	errOtherQEMU   = errors.New("the domain has a QEMU that this handoff did not start")
	errQEMUPending = errors.New("libvirt is still starting or ending the domain's QEMU")
	errCopyResumed = errors.New("the guest stayed at the source, yet someone has resumed the copy on this host; " +
		"find out which of the two has the work to keep, and shut the other down")
)

// Discard implements commit.DestinationWorld.
func (s *Settlement) Discard() error {
	s.FreeRoom()
	if err := s.unlessGivenUp(s.removeDrafts()); err != nil {
		return err
	}
	// libvirt removes no definition while its managed save is there.
	if s.record.IsStopped {
		if err := s.unlessGivenUp(s.restoreDisks()); err != nil {
			return err
		}
	}
	err := virt.WithDomain(s.Host.Lifetime, s.UUID, s.discardDomain)
	if err == nil || errors.Is(err, errOtherQEMU) {
		if err := s.unlessGivenUp(s.Host.Tethers().NoteDiscarded(s.ID)); err != nil {
			return err
		}
	}
	if errors.Is(err, errOtherQEMU) {
		s.Progress.Warn(fmt.Sprintf("left the domain and its disks %q alone: %v", s.paths(), err))
		s.Scripts.End(commit.Stay)
		return nil
	} else if err != nil {
		return err
	}
	defer s.Scripts.End(commit.Stay)
	return s.unlessGivenUp(s.restoreDisks())
}

// unlessGivenUp turns an error into a warning, once an operator has given up on the clear-up.
func (s *Settlement) unlessGivenUp(err error) error {
	if err == nil || !s.isGivenUp {
		return err
	}
	s.Progress.Warn(fmt.Sprintf("left the disks %q as they are: %v", s.paths(), err))
	return nil
}

func (s *Settlement) restoreDisks() error {
	for _, file := range s.record.SharedFiles {
		if err := file.RestoreOwner(); err != nil {
			s.Progress.Warn(err.Error())
		}
	}
	if err := s.Host.Tracker.Release(s.UUID); err != nil {
		return err
	}
	if s.record.StartsTracking {
		if err := s.Host.Tracker.Untrack(s.UUID); err != nil {
			return err
		}
	}
	s.noteHalfCopies()
	s.keepPartial()
	if len(s.record.Overlays) > 0 {
		store.NewService(s.Host).CloseToQEMU(s.UUID)
	}
	var failures []error
	for _, r := range slices.Backward(s.record.Replacements) {
		if s.transfer == nil || !s.transfer.neverWrote(r) {
			failures = append(failures, r.UndoAfter(s.custody, s.reportLeft))
		}
	}
	s.refreshPools()
	return errors.Join(failures...)
}

// noteHalfCopies lets the next try write over what this one has filled in place.
func (s *Settlement) noteHalfCopies() {
	if !s.custody.Unbroken {
		return
	}
	for _, path := range s.record.FilledInPlace {
		_ = s.Host.LeftDisks().Record(s.UUID, path) // Without the record, the next try says what is in its way.
	}
}

func (s *Settlement) reportLeft(left error) { s.Progress.Warn(left.Error()) }

// removeDrafts is for a daemon that died as it made the images. Their names have the handoff's ID,
// which proves them ours.
func (s *Settlement) removeDrafts() error {
	for _, path := range s.record.Drafts {
		draft, err := owned.Identify(path)
		if err == nil {
			err = draft.Remove(path)
		}
		if err != nil && !owned.IsGone(err) {
			return err
		}
	}
	for _, path := range slices.Backward(s.record.DraftDirectories) {
		// Nothing is lost with a directory that is empty, but one that is older than the handoff is someone else's.
		if dir, err := owned.Identify(path); err == nil && dir.Born >= s.Started.Add(-owned.ClockSlack).UnixNano() {
			dir.RemoveDir(path)
		}
	}
	return nil
}

// checkOurQEMU fails unless an active domain's QEMU is the one that this handoff started.
// The same UUID may have come by other means while the daemon was down.
func (s *Settlement) checkOurQEMU(domain *virt.Domain) error {
	qemu, err := qemuproc.Find(domain.Name())
	if err != nil {
		return errQEMUPending
	}
	if s.record.QEMU != nil && s.record.QEMU.Is(qemu) {
		return nil
	}
	if job, err := domain.Job(); err == nil && !job.Active && qemu.Lives() {
		return errOtherQEMU
	}
	// A QEMU whose Prepare was cut short was never journalled. libvirt ends it when our connection is freed, which
	// never happens if a tunnelled stream was added to that after it had closed. The hook has let no other QEMU
	// start meanwhile, and ending one that still waits for its guest can lose nothing.
	if s.record.QEMU == nil && !s.record.State.Held && domain.IsPausedInPreCopy() {
		return nil
	}
	return errQEMUPending
}

func (s *Settlement) discardDomain(conn *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
	placeholders := sharedfiles.NewPlaceholders(s.Host.StateDir, s.ID, s.record.SharedFiles)
	defer func() { err = errors.Join(err, placeholders.Remove()) }()
	if state != virt.Off {
		if err := s.checkOurQEMU(domain); err != nil {
			return err
		}
		if state == virt.Running {
			return errCopyResumed
		}
	}
	if domain == nil {
		return nil
	}
	if err := placeholders.Mount(); err != nil {
		return err
	}
	if state != virt.Off {
		if err := s.destroy(domain); err != nil {
			return err
		}
	}
	return s.restoreDefinition(conn, domain)
}

func (s *Settlement) destroy(domain *virt.Domain) error {
	err := domain.Destroy()
	// QEMU had the disks until now, and may have written to them as it ended.
	s.custody = owned.Custody{Until: time.Now().Add(owned.ClockSlack), Unbroken: true}
	// libvirt may have been ending it too, since the connection that prepared it has closed.
	if state, stateErr := domain.State(); stateErr == nil && state == virt.Off {
		return nil
	}
	return err
}

// restoreDefinition takes back the definition that Finish stored.
func (s *Settlement) restoreDefinition(conn *virt.Conn, domain *virt.Domain) error {
	if !s.record.Defines {
		return nil
	}
	stored, err := domain.StoredXML()
	switch {
	case err != nil || stored == s.record.FormerXML:
		return err
	case !s.custody.Unbroken && digestOfXML(stored) != s.record.DefinedDigest:
		s.Progress.Warn("left the domain's definition alone: it may not be the one that this handoff stored")
		return nil
	case s.record.FormerXML == "":
		return domain.Undefine()
	}
	return conn.Define(s.record.FormerXML)
}

func digestOfXML(xml string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(xml))) }
