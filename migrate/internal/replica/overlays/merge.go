package overlays

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"handoff/internal/apparmor"
	"handoff/internal/fault"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

const (
	// stepFor is how long one call follows QEMU's jobs, which go on without it.
	stepFor   = 2 * time.Second
	lookEvery = 20 * time.Millisecond
)

// Merge takes a guest towards having no overlay, from any state that a crash can leave. It returns
// ownership.ErrHasOverlays if it only has to be called again.
func Merge(ctx context.Context, host *local.Host, uuid string) error {
	if host.CheckNoOverlays(uuid) == nil {
		return nil
	}
	if isHeldBack(host, uuid) {
		return ownership.ErrHasOverlays
	}
	lock, err := host.Guests().LockMerge(ctx, uuid)
	if errors.Is(err, ownership.ErrLocked) {
		return ownership.ErrHasOverlays
	} else if err != nil {
		return err
	}
	defer lock.Release()
	m := &merge{host: host, uuid: uuid}
	err = m.step(ctx)
	for end := time.Now().Add(stepFor); m.isCommitting && err == nil && time.Now().Before(end); {
		syncx.Sleep(ctx, lookEvery)
		err = m.step(ctx)
	}
	if err != nil {
		return fmt.Errorf("the daemon keeps trying to merge the overlays of guest %s: %w", cmp.Or(m.name, uuid), err)
	}
	return host.CheckNoOverlays(uuid)
}

// isHeldBack reports whether the images of a promoted guest are still the bases of its replica.
func isHeldBack(host *local.Host, uuid string) bool {
	record, err := host.Guests().Load(uuid)
	isShared := func(overlay ownership.Overlay) bool {
		return overlay.Kept != "" && store.NewService(host).IsShared(overlay.Kept)
	}
	return err != nil || record.Promotion != "" || slices.ContainsFunc(record.Overlays, isShared)
}

// A merge holds the lock that keeps its guest from starting.
type merge struct {
	host *local.Host
	uuid string
	// name is "" unless libvirt has the guest.
	name string
	// isCommitting means that QEMU has yet to end a job.
	isCommitting bool
	// begun has the images whose jobs it has begun itself.
	begun []string
}

func pathOf(overlay ownership.Overlay) string { return overlay.Image + domxml.OverlaySuffix }

func (m *merge) step(ctx context.Context) error {
	m.isCommitting = false
	record, err := m.host.Guests().Load(m.uuid)
	journal := m.host.Journal()
	if err != nil || record.Move != nil || journal.MayHaveLeft(m.uuid) || journal.IsArriving(m.uuid) {
		return err
	}
	var isOff, isBusy bool
	var stored string
	err = virt.WithDomain(ctx, m.uuid, func(conn *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		isOff = state == virt.Off
		if domain == nil {
			return nil
		}
		m.name = domain.Name()
		if isOff {
			isBusy = domxml.HasManagedSave(domain.Name()) // That names the overlays too.
			stored, err = domain.StoredXML()
		} else {
			isBusy, err = m.commitAll(conn, domain, record.Overlays)
		}
		return err
	})
	if err != nil || isBusy || m.isCommitting {
		return err
	}
	if isOff {
		if err := m.mergeClosed(ctx, record.Overlays, stored); err != nil {
			return err
		}
	}
	fault.Reach(fault.OverlaysMerged)
	return m.finish(ctx, record)
}

// commitAll reports whether libvirt has another job for the guest.
func (m *merge) commitAll(conn *virt.Conn, domain *virt.Domain, overlays []ownership.Overlay) (isBusy bool, err error) {
	if job, err := domain.Job(); err != nil || job.Active {
		return true, err
	}
	definition, err := domain.Definition()
	if err != nil {
		return false, err
	}
	// The disks take turns. After each pivot libvirt writes the guest's AppArmor profile anew, which would take another
	// disk's image from its job.
	for _, overlay := range overlays {
		disk := diskWith(definition, overlay)
		if disk == nil {
			continue
		}
		m.isCommitting = true
		if err := m.commit(domain, *disk, overlay); err != nil {
			return false, fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		return false, nil
	}
	for _, overlay := range overlays {
		if err := m.mergeUnnamed(overlay); err != nil {
			return false, err
		}
	}
	return false, m.redefine(conn, domain)
}

func diskWith(definition *domxml.Definition, overlay ownership.Overlay) *domxml.Disk {
	for _, disk := range definition.Disks {
		if slices.ContainsFunc(disk.Chain(), func(image domxml.Source) bool { return image.Path == pathOf(overlay) }) {
			return &disk
		}
	}
	return nil
}

func (m *merge) commit(domain *virt.Domain, disk domxml.Disk, overlay ownership.Overlay) error {
	job, err := domain.BlockJob(disk.Target)
	isTop := disk.Path == pathOf(overlay)
	switch {
	case err != nil:
		return err
	case !job.IsActive && isTop && slices.Contains(m.begun, overlay.Image):
		return errors.New("QEMU has given up; is there room for " + overlay.Image + " to grow?")
	case !job.IsActive:
		m.begun = append(m.begun, overlay.Image)
		next := overlay
		next.IsMerging = true
		// Beneath an operator's snapshot there is no pivot: QEMU takes the overlay out of the chain by itself.
		next.MayHavePivoted = next.MayHavePivoted || !isTop
		if err := m.note(overlay, next); err != nil {
			return err
		}
		recordWrites(domain, disk.Target, overlay)
		if err := apparmor.Libvirts.DropDenial(m.uuid, overlay.Image); err != nil {
			return err
		}
		return domain.BeginCommit(disk, pathOf(overlay), overlay.Image)
	case !job.IsCommit || !job.HasCaughtUp || !isTop:
		return nil
	}
	if err := m.notePivot(overlay); err != nil {
		return err
	}
	fault.Reach(fault.Pivoting)
	_ = domain.Pivot(disk.Target) // libvirt refuses until it has heard that the job is ready. The next step shows.
	return nil
}

// recordWrites comes before the merge, which is the first to write to the image. Without the bitmap, the replica's
// next round compares all of the disk.
func recordWrites(domain *virt.Domain, target string, overlay ownership.Overlay) {
	if overlay.Bitmap == "" {
		return
	}
	node, nodeErr := domain.NodeOf(domxml.Source{Path: overlay.Image, Format: overlay.Format})
	size, sizeErr := domain.Capacity(target)
	if nodeErr == nil && sizeErr == nil && !node.IsRecording(overlay.Bitmap) {
		_ = node.AddBitmap(overlay.Bitmap, virt.Granularity(size))
	}
}

// note journals a step, unless the record has it already.
func (m *merge) note(overlay, next ownership.Overlay) error {
	if next == overlay {
		return nil
	}
	return m.host.Guests().Edit(m.uuid, func(record *ownership.GuestRecord) {
		if i := slices.Index(record.Overlays, overlay); i >= 0 {
			record.Overlays[i] = next
		}
	})
}

func (m *merge) noteMerging(overlay ownership.Overlay) error {
	next := overlay
	next.IsMerging = true
	return m.note(overlay, next)
}

func (m *merge) notePivot(overlay ownership.Overlay) error {
	next := overlay
	next.MayHavePivoted = true
	return m.note(overlay, next)
}

// finish removes the files that no definition names any more. The overlays go first, since one whose backing files
// had gone could not be merged again.
func (m *merge) finish(ctx context.Context, record ownership.GuestRecord) error {
	for _, overlay := range record.Overlays {
		if err := remove(pathOf(overlay)); err != nil {
			return err
		}
		if record.Departure != nil {
			_ = m.host.LeftDisks().Record(m.uuid, overlay.Image) // Without that, the image is in the way of a return.
		}
	}
	for _, overlay := range record.Overlays {
		if links := filepath.Dir(overlay.Base); overlay.Kept != "" {
			if err := owned.Private(filepath.Dir(links)).Remove(filepath.Base(links)); err != nil {
				return err
			}
		}
	}
	if slices.ContainsFunc(record.Overlays, ownership.Overlay.ConsumesReplica) {
		if err := store.NewService(m.host).RemoveMerged(ctx, m.uuid); err != nil {
			return err
		}
	}
	err := m.host.Guests().Edit(m.uuid, func(record *ownership.GuestRecord) { record.Overlays = nil })
	m.host.Settled.Raise()
	return err
}

func remove(path string) error {
	file, err := owned.Identify(path)
	switch {
	case owned.IsGone(err):
		return nil
	case err != nil:
		return err
	case storage.InUse(path):
		return fmt.Errorf("a QEMU has %s open", path)
	}
	return file.Remove(path)
}
