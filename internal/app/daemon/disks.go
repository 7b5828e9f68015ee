package daemon

import (
	"errors"
	"slices"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/migrate"
	"handoff/storage"
)

const indexEvery = time.Minute

// Hook implements control.Daemon. libvirt waits for it, so it must not call libvirt.
func (d *Daemon) Hook(call control.HookCall) error {
	arriving := d.host.Receiving(call.UUID)
	if call.Starting && !arriving {
		if err := d.host.AdmitStart(d.ctx, call.UUID); err != nil {
			return err
		}
	}
	if err := d.tracker.Release(call.UUID); err != nil || !call.Starting || !d.tracker.Tracks(call.UUID) {
		return err
	}
	for _, path := range call.Disks {
		// The guest starts on the plain file, which is better than not starting. A handoff will
		// say which disks are not tracked.
		if resolved, err := d.tracker.Mount(call.UUID, path, d.diskServer); err != nil {
			d.log.WithField("path", path).WithError(err).Warn("the guest starts with this disk untracked")
		} else if !arriving {
			d.running.Go(func() { d.compare(resolved) })
		}
	}
	return nil
}

// compare completes a disk's dirty map, unless it is complete against a base of ours.
func (d *Daemon) compare(path string) {
	disk, err := d.tracker.Open(path)
	if err != nil {
		return
	}
	defer disk.Close()
	bases, _ := d.catalog.Bases() // A base that cannot be read only costs bytes.
	if baseName(bases, disk.Base()) != "" {
		return
	}
	if err := disk.Compare(d.ctx, bases); err != nil && d.ctx.Err() == nil && !errors.Is(err, storage.ErrNotTracked) {
		d.log.WithField("path", path).WithError(err).Warn("could not compare a disk with its base")
	}
}

func baseName(bases []storage.Base, id storage.ContentID) string {
	if i := slices.IndexFunc(bases, func(b storage.Base) bool { return b.Disk.ID == id }); i >= 0 {
		return bases[i].Name
	}
	return ""
}

// compareAnew is for a guest that has arrived. Its disks were written directly, so their FUSE servers saw no write.
func (d *Daemon) compareAnew(domain string) {
	for _, path := range d.tracker.Paths(domain) {
		if disk, err := d.tracker.Open(path); err == nil {
			if err := disk.ForgetBase(); err != nil {
				d.log.WithField("path", path).WithError(err).Error("could not reset a dirty map")
			}
			disk.Close()
			go d.compare(path)
		}
	}
}

func (d *Daemon) trackedDisks() []control.TrackedDisk {
	disks := []control.TrackedDisk{}
	bases, _ := d.catalog.Bases()
	for _, path := range d.tracker.Paths("") {
		status := control.TrackedDisk{Path: path}
		if disk, err := d.tracker.Open(path); err == nil {
			status.Base = baseName(bases, disk.Base())
			disk.Close()
		} else {
			status.Problem = err.Error()
		}
		disks = append(disks, status)
	}
	return disks
}

// keepIndexes indexes images and compares disks in the background, so that a handoff need not wait for that.
func (d *Daemon) keepIndexes() {
	var lastError string
	for {
		reloaded := false
		select {
		case <-d.wakeIndex:
			reloaded = true
		case <-time.After(indexEvery):
		case <-d.ctx.Done():
			return
		}
		if err := d.tracker.ReleaseAbandoned(); err != nil {
			d.log.WithError(err).Warn("could not unmount a disk that is no longer tracked")
		}
		if err := d.tracker.RemoveAbandonedProofs(); err != nil {
			d.log.WithError(err).Warn("could not remove an empty file that a crash left beside a disk")
		}
		if reloaded { // A reload may have brought a new base to compare with.
			d.compareIdle()
		}
		err := d.catalog.Refresh(d.ctx, d.findImages())
		if err != nil && err.Error() != lastError && d.ctx.Err() == nil {
			lastError = err.Error()
			d.log.WithError(err).Info("some images cannot serve as bases")
		}
	}
}

// compareIdle leaves out guests that are still arriving, whose disks are incomplete.
func (d *Daemon) compareIdle() {
	domains, _ := d.tracker.Domains()
	for _, domain := range domains {
		if migrate.CheckStart(config.StateDir, domain.UUID) == nil {
			for _, path := range d.tracker.Paths(domain.UUID) {
				d.compare(path)
			}
		}
	}
}
