package cache

import (
	"cmp"
	"context"
	"errors"
	"math"
	"path/filepath"
	"slices"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/stamp"
)

// Departures remembers the disks that guests left behind on this host, so that a
// guest that comes back can replace its own older copy and nothing else.
//
// It alone says whether a disk is still as its guest left it. A guest's cache also lists paths, but only as those to
// deduplicate against. The two cannot be one record, since they end at different times: once a cache has expired or
// been dropped its disks are no longer read, and the guest may still replace them.
type Departures struct{ dir string }

// NewDepartures returns the record in a state directory.
func NewDepartures(stateDir string) Departures {
	return Departures{filepath.Join(stateDir, "departed")}
}

type leftDiskRecord struct {
	Domain string      `json:"domain"`
	Stamp  stamp.Stamp `json:"stamp"`
}

func (leftDiskRecord) FormatVersion() int { return 1 }

// describe returns the path of a disk's record, and what that would hold if the domain left the disk now.
func (d Departures) describe(domain, path string) (record string, now leftDiskRecord, err error) {
	if path, err = hostfile.Resolve(path); err == nil {
		now.Stamp, err = stamp.Of(path)
	}
	now.Domain = domain
	now.Stamp.Changed = 0 // libvirt changes the file's owner back after the guest has gone.
	return filepath.Join(d.dir, hostfile.NameFor(path)+".json"), now, err
}

// Record notes that a domain has left this file behind as it is now.
func (d Departures) Record(domain, path string) error {
	record, now, err := d.describe(domain, path)
	if err != nil {
		return err
	}
	return durable.Save(record, now)
}

// LeftBy reports whether the domain left this file, and nobody has written it since.
func (d Departures) LeftBy(domain, path string) bool {
	record, now, err := d.describe(domain, path)
	then, loadErr := durable.Load[leftDiskRecord](record)
	return err == nil && loadErr == nil && then == now
}

// All returns the disks that are still as they were left, by path, each with the domain that left it.
func (d Departures) All() map[string]string {
	records, _ := durable.LoadAll[leftDiskRecord](filepath.Join(d.dir, "*.json")) // A damaged one names no disk.
	domains := map[string]string{}
	for _, record := range records {
		if d.LeftBy(record.Domain, record.Stamp.Path) {
			domains[record.Stamp.Path] = record.Domain
		}
	}
	return domains
}

// Forget makes the disks that a domain has left like any other file, which nothing replaces or prunes.
func (d Departures) Forget(domain string) (err error) {
	for path, leaver := range d.All() {
		if record, _, failure := d.describe(domain, path); leaver == domain {
			err = errors.Join(err, cmp.Or(failure, durable.Remove(record)))
		}
	}
	return err
}

// NoteLeft lists in a guest's cache the disks that it has just left here. They are used only if Departures has them.
func (c *Caches) NoteLeft(uuid, name string, disks []string) error {
	if err := c.removeIndexes(uuid); err != nil {
		return err
	}
	files := slices.DeleteFunc(slices.Clone(disks), hostfile.IsDevice)
	if len(files) == 0 && !c.loadRecord(uuid).IsHere {
		return nil
	}
	return c.updateRecord(uuid, func(r *storedCache) {
		r.Name = name
		r.Disks = files
		r.IsHere = false
	})
}

// NoteArrived keeps the blocks that a member of a group has brought, for the others.
func (c *Caches) NoteArrived(uuid, name string) error {
	if err := c.removeIndexes(uuid); err != nil {
		return err
	}
	return c.updateRecord(uuid, func(r *storedCache) {
		r.Name = name
		r.Disks = nil
		r.IsHere = true
	})
}

func (c *Caches) removeIndexes(uuid string) error {
	indexes, _ := filepath.Glob(filepath.Join(c.dir(uuid), "*.index"))
	for _, path := range indexes {
		if err := owned.Private(c.dir(uuid)).Remove(filepath.Base(path)); err != nil {
			return err
		}
	}
	return nil
}

// leftBy returns the disks that are still as a guest left them.
func (c *Caches) leftBy(uuid string) []string {
	departures := NewDepartures(c.stateDir)
	return slices.DeleteFunc(c.loadRecord(uuid).Disks, func(path string) bool { return !departures.LeftBy(uuid, path) })
}

func (c *Caches) openLeft(uuid string) (left []*cachedDisk) {
	for _, path := range c.leftBy(uuid) {
		if disk := c.openDisk(uuid, path); disk != nil {
			left = append(left, disk)
		}
	}
	return left
}

// IndexLeft is IndexLeftWithin with no quota.
func (c *Caches) IndexLeft(ctx context.Context) { c.IndexLeftWithin(ctx, math.MaxInt64) }

// IndexLeftWithin indexes the disks that guests have left, so that a returning guest need not wait for that.
// A disk whose index has no room in the caches gets a scratch index when its guest returns.
func (c *Caches) IndexLeftWithin(ctx context.Context, quota int64) {
	for _, entry := range c.List() {
		for _, disk := range c.openLeft(entry.UUID) {
			if !hostfile.Exists(disk.indexPath) && c.hasRoomForIndex(disk, quota) {
				disk.build(ctx)
			}
			disk.close()
		}
	}
}
