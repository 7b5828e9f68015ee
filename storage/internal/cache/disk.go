package cache

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
	"handoff/storage/internal/track"
)

// A cachedDisk is a guest's disk whose index is in that guest's cache. It is held open, as the guest's
// return moves it aside. It is read as a plain file, which for qcow2 is the top layer's clusters.
type cachedDisk struct {
	file      *os.File
	indexPath string
	index     *index.Index
}

func (d *cachedDisk) layer() image.Layer {
	return image.Layer{Path: fmt.Sprintf("/proc/self/fd/%d", d.file.Fd()), Format: image.Raw}
}

// build leaves any older index if it fails.
func (d *cachedDisk) build(ctx context.Context) {
	draft := d.indexPath + "." + rand.Text() + ".index"
	dir := owned.Private(filepath.Dir(draft))
	_, err := index.BuildWithMinHashes(ctx, d.layer(), draft)
	if err == nil {
		err = dir.Rename(filepath.Base(draft), filepath.Base(d.indexPath))
	}
	if err != nil {
		_ = dir.Remove(filepath.Base(draft)) // A draft that stays goes with the cache.
	}
}

func (d *cachedDisk) openIndex() (isOpen bool) {
	d.index, _ = index.Open(d.indexPath, d.layer()) // A disk without an index only costs bytes.
	return d.index != nil
}

func (d *cachedDisk) openOrBuildIndex(ctx context.Context) (isOpen bool) {
	if d.openIndex() {
		return true
	}
	d.build(ctx)
	return d.openIndex()
}

func (d *cachedDisk) close() {
	d.file.Close()
	if d.index != nil {
		d.index.Close()
	}
}

// openDisk returns nil for what is not a file.
func (c *Caches) openDisk(uuid, path string) *cachedDisk {
	if stat, err := os.Stat(path); err != nil || !stat.Mode().IsRegular() {
		return nil
	}
	file, err := track.NewTracker(c.stateDir, c.runDir).OpenBeneath(path, os.O_RDONLY)
	if err != nil {
		return nil
	}
	return &cachedDisk{file: file, indexPath: filepath.Join(c.dir(uuid), hostfile.NameFor(path)+".index")}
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

func (c *Caches) removeIndexes(uuid string) error {
	indexes, _ := filepath.Glob(filepath.Join(c.dir(uuid), "*.index"))
	for _, path := range indexes {
		if err := owned.Private(c.dir(uuid)).Remove(filepath.Base(path)); err != nil {
			return err
		}
	}
	return nil
}

// NoteLeft records the disks that a guest has just left here.
func (c *Caches) NoteLeft(uuid, name string, disks []string) error {
	if err := c.removeIndexes(uuid); err != nil {
		return err
	}
	files := slices.DeleteFunc(slices.Clone(disks), hostfile.IsDevice)
	if len(files) == 0 && !c.loadRecord(uuid).IsHere {
		return nil
	}
	return c.updateRecord(uuid, func(r *cacheRecord) { r.Name, r.Disks, r.IsHere = name, files, false })
}

// NoteArrived keeps the blocks that a member of a group has brought, for the others.
func (c *Caches) NoteArrived(uuid, name string) error {
	if err := c.removeIndexes(uuid); err != nil {
		return err
	}
	return c.updateRecord(uuid, func(r *cacheRecord) { r.Name, r.Disks, r.IsHere = name, nil, true })
}

// IndexLeft does now what a returning guest would otherwise wait for.
func (c *Caches) IndexLeft(ctx context.Context) {
	for _, entry := range c.List() {
		for _, disk := range c.openLeft(entry.UUID) {
			if !hostfile.Exists(disk.indexPath) {
				disk.build(ctx)
			}
			disk.close()
		}
	}
}
