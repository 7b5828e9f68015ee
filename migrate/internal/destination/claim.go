package destination

import (
	"cmp"
	"fmt"
	"slices"

	"handoff/internal/boot"
	"handoff/internal/fault"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/sharedfiles"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// claim journals the handoff, and puts the new disks in place.
func (t *transfer) claim(handoff journal.Handoff) (err error) {
	record := journal.Incoming{
		Handoff:        handoff,
		StartsTracking: t.guest.request.Tracked && !t.host.Tracker.Tracks(handoff.UUID),
		KeepsMemory:    t.guest.request.KeepsMemory,
		Autostarts:     t.guest.request.Autostart,
		IsTethered:     t.guest.request.Tether != nil,
		IsStopped:      t.guest.isStopped,
		Records:        t.guest.records,
		EndsTether:     t.guest.tetherPlan.Ends,
		Defines:        t.guest.migration.Flags.Has(rpc.Persist),
		Boot:           boot.ID(),
		Parent:         t.guest.request.Generation,
		SharedFiles:    t.findSharedFiles(),
		FilledInPlace:  t.disks.FilledInPlace(),
	}
	record.NoteKey(t.host.Settings().Config)
	t.noteReplica(&record)
	if err := t.lockGuest(); err != nil {
		return err
	}
	t.service.claiming.Lock()
	defer t.service.claiming.Unlock()
	if err := t.checkUnclaimed(); err != nil {
		return err
	}
	record.FormerXML, err = t.formerDefinition()
	if err != nil {
		return err
	}
	record.Drafts, record.DraftDirectories = t.disks.NameDrafts(handoff.ID)
	t.settlement = t.service.addSettlement(record, t.transferHandle, t.scripts)
	t.settlement.Progress.FollowLink(t.link.Session)
	t.settlement.Progress.Log.Info("handoff starts")
	t.handOverReserved()
	for _, l := range t.disks.Layers() {
		if l.Note != "" {
			t.settlement.Progress.Warn(l.Note)
		}
	}
	go t.heartbeat()
	if err := t.settlement.start(t.disks.Paths()); err != nil {
		return fmt.Errorf("take room for the handoff's records: %w", err)
	}
	if t.isByReplica() {
		if err := t.replicas().OpenToQEMU(t.ctx, handoff.UUID, t.guest.request.Point); err != nil {
			return err
		}
	}
	record.Replacements, err = t.disks.Draft()
	if err != nil {
		return err
	}
	fault.Reach(fault.Drafted)
	if err := t.settlement.noteDrafted(record.Replacements); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	if err := t.install(record); err != nil {
		return err
	}
	if err := t.disks.RemoveOldBitmaps(); err != nil {
		return err
	}
	return t.refreshPools()
}

// lockGuest holds the guest's lock until the transfer ends. From then on, the journal keeps others from the guest.
func (t *transfer) lockGuest() error {
	lock, err := t.host.Guests().Lock(t.ctx, t.guest.UUID, ownership.LockTimeout)
	if err != nil {
		return err
	}
	go func() {
		<-t.ended.Done()
		lock.Release()
	}()
	return cmp.Or(t.service.journal.CheckReturn(t.guest.UUID), t.host.CheckNoOverlays(t.guest.UUID))
}

// findSharedFiles lists what the copy will use in place. libvirt never relabels what is read-only.
func (t *transfer) findSharedFiles() (files []sharedfiles.File) {
	if t.guest.isStopped {
		return nil // It gets no QEMU.
	}
	paths := slices.Clone(t.guest.StatePaths)
	for _, l := range t.disks.Layers() {
		if l.Action == protocol.Share && l.IsWritable() && !l.IsNetwork() {
			paths = append(paths, l.Path)
		}
	}
	for _, path := range paths {
		if file, found := sharedfiles.Describe(path); found {
			files = append(files, file)
		}
	}
	return files
}

// checkUnclaimed fails if another handoff is bringing this guest or one of its files.
func (t *transfer) checkUnclaimed() error {
	for _, other := range t.service.Unsettled() {
		isClaimed := func(path string) bool { return slices.Contains(other.paths(), path) }
		sharesFile := slices.ContainsFunc(t.disks.Paths(), isClaimed)
		if other.ID == t.guest.request.ID || other.UUID == t.guest.UUID || sharesFile {
			return fmt.Errorf("handoff %s of domain %q has this guest or one of its files; "+
				"see `handoff status` there, and try again when it is over", other.ID, other.Domain)
		}
	}
	return nil
}

// formerDefinition returns the definition that the guest has here now, or "".
func (t *transfer) formerDefinition() (xml string, err error) {
	err = virt.WithDomain(t.ctx, t.guest.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		if state != virt.Off {
			return errAlreadyHere
		}
		if domain != nil {
			xml, err = domain.StoredXML()
		}
		return err
	})
	return xml, err
}

func (t *transfer) install(record journal.Incoming) error {
	// A mount that is left from when the guest last ran here would be in the way.
	if err := t.host.Tracker.Release(record.UUID); err != nil {
		return err
	}
	for _, replacement := range record.Replacements {
		if err := replacement.Install(); err != nil {
			return err
		}
	}
	if !record.StartsTracking {
		return nil
	}
	return t.host.Tracker.Track(storage.TrackedDomain{UUID: record.UUID, Name: record.Domain})
}

func (t *transfer) refreshPools() error {
	return virt.WithDomain(t.ctx, t.guest.UUID, func(conn *virt.Conn, _ *virt.Domain, _ virt.State) error {
		for _, disk := range t.guest.Disks {
			if disk.Pool == "" {
				continue
			}
			if err := conn.RefreshPool(disk.Pool); err != nil {
				return err
			}
		}
		return nil
	})
}
