package destination

import (
	"errors"
	"fmt"
	"os"
	"time"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/commit"
)

// Adopt implements commit.DestinationWorld.
func (s *Settlement) Adopt() error {
	if !s.resumed && !s.record.IsStopped {
		if err := virt.WithDomain(s.Host.Lifetime, s.UUID, s.resume); err != nil {
			return fmt.Errorf("resume the guest: %w", err)
		}
		s.resumed = true
	}
	s.FreeRoom()
	if err := s.unlessGivenUp(s.noteArrived()); err != nil {
		return err
	}
	if err := s.unlessGivenUp(s.adoptTether()); err != nil {
		return fmt.Errorf("note the guest's tether: %w", err)
	}
	s.Scripts.End(commit.Move)
	for _, replacement := range s.record.Replacements {
		if err := s.unlessGivenUp(replacement.Confirm()); err != nil {
			return err
		}
		if _, err := os.Lstat(replacement.Aside); err == nil {
			s.Progress.Log.WithField("path", replacement.Aside).Info("kept the file that was in the disk's place")
		}
	}
	s.dropPartial()
	s.refreshPools()
	if err := s.unlessGivenUp(s.adoptRecords()); err != nil {
		return err
	}
	if s.record.Autostarts {
		if err := virt.WithDomain(s.Host.Lifetime, s.UUID, turnOnAutostart); err != nil {
			s.warnBothHosts("run `virsh autostart` for the guest at the destination, where that failed: " + err.Error())
		}
	}
	cacheErr := s.settleCache()
	markErr := s.Host.Caches.KeepMemory(s.UUID, s.record.KeepsMemory)
	if err := errors.Join(cacheErr, markErr); err != nil {
		s.Progress.Log.WithError(err).Warn("could not update the guest's cache")
	}
	s.Host.Arrived(s.UUID)
	return nil
}

// noteArrived drops the records that this host had kept since the guest last left it.
func (s *Settlement) noteArrived() error {
	err := s.Host.Guests().Edit(s.UUID, func(record *ownership.GuestRecord) {
		record.Name = s.Domain
		record.Arrive(s.ID, time.Now(), s.record.Parent)
		record.Move = nil
		s.noteReplica(record)
	})
	if err != nil {
		return err
	}
	s.Host.NewClaims.Raise()
	return s.Host.SavedSnapshots().Drop(s.UUID)
}

func turnOnAutostart(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
	if domain == nil {
		return virt.ErrNoDomain
	}
	return domain.SetAutostart(true)
}

// settleCache drops the cache of a guest that has come to stay, unless its group members can still use that.
func (s *Settlement) settleCache() error {
	if s.Host.Groups().Has(s.UUID) {
		return s.Host.Caches.NoteArrived(s.UUID, s.Domain)
	}
	return s.Host.Caches.Drop(s.UUID)
}

func (s *Settlement) resume(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
	if state == virt.Off {
		s.warnBothHosts("the guest's QEMU at the destination ended before it could resume; " +
			"its disks there are complete, so start it there")
		return nil
	}
	if state == virt.Running || s.record.LeavePaused {
		return nil
	}
	err := s.checkOurQEMU(domain)
	if errors.Is(err, errOtherQEMU) {
		s.Progress.Warn("left the domain paused: " + err.Error())
		return nil
	} else if err != nil {
		return err
	}
	if err := domain.Resume(); err != nil {
		s.resumeFailure = err
		return err
	}
	if s.resumeFailure != nil && domain.HasLostDisk() {
		s.warnBothHosts("the guest's QEMU at the destination could not open one of its disks, so stop the guest and " +
			"start it again there: " + s.resumeFailure.Error())
	}
	return nil
}

// refreshPools has libvirt list the volumes that the handoff has made or taken away.
func (s *Settlement) refreshPools() {
	err := virt.WithConn(s.Host.Lifetime, func(conn *virt.Conn) error { return conn.RefreshPoolsOf(s.paths()) })
	if err != nil {
		s.Progress.Warn("a pool's list of volumes is out of date, so run `virsh pool-refresh`: " + err.Error())
	}
}
