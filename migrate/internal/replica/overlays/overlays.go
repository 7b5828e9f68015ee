// Package overlays has the files that take a guest's writes during a move by its replica.
//
// At the source, an overlay lets the image beneath stand still for the last round, and is all that the migration has to
// mirror. At the destination, it keeps the replica's points as they are until the guest has come for good. Afterwards
// both hosts merge theirs into the disk's own image.
//
// The guest's record lists each overlay from before it is made until it has been removed. The guest's definitions name
// it for as long as it has any of the guest's data, so the guest is whole whether or not Handoff runs.
package overlays

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"handoff/internal/fault"
	"handoff/internal/ownership"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/storage"
)

// leastRoom is for what the guest writes during the move.
const leastRoom = 1 << 30

// CheckRoom fails if a disk of some size can have no overlay.
func CheckRoom(disk domxml.Disk, size int64) error {
	path := disk.Path + domxml.OverlaySuffix
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is in the way", path)
	}
	free, _, err := storage.FreeSpace(path)
	if err == nil && free < min(size, leastRoom) {
		return fmt.Errorf("there is too little room beside %s for what the guest writes meanwhile", disk.Path)
	}
	return err
}

// Add is for the move that has a running guest. No abort interrupts it, since libvirt might then make the overlays
// after they had been looked for.
func Add(host *local.Host, uuid string, disks []domxml.Disk) error {
	err := host.Guests().Edit(uuid, func(record *ownership.GuestRecord) {
		for _, disk := range disks {
			record.Overlays = append(record.Overlays, ownership.Overlay{Image: disk.Path, Format: disk.Format})
		}
	})
	if err != nil {
		return fmt.Errorf("take room for the move's records: %w", err)
	}
	err = virt.WithDomain(host.Lifetime, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return errors.New("the guest has stopped meanwhile; move it again")
		}
		return domain.AddOverlays(disks)
	})
	if err != nil {
		return fmt.Errorf("give the disks overlays: %w", err)
	}
	fault.Reach(fault.Overlaid)
	return nil
}

// Await calls Merge until the guest has no overlay, or ctx ends.
func Await(ctx context.Context, host *local.Host, uuid string) error {
	for {
		err := Merge(host.Lifetime, host, uuid)
		if !errors.Is(err, ownership.ErrHasOverlays) || ctx.Err() != nil {
			return err
		}
		syncx.Sleep(ctx, lookEvery)
	}
}
