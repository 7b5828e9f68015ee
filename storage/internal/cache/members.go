package cache

import (
	"context"
	"os"
	"slices"
	"time"

	"handoff/reduce"
)

const (
	// A handoff waits this long for members' disks to be indexed, if it has nothing else of its group.
	indexingLimit = 5 * time.Second
	// The disk of a member that runs here is indexed again once its index is this old.
	reindexAfter = 24 * time.Hour
)

// A Member is a guest of a group, wherever it is.
type Member struct {
	UUID, Name string
	// Disks are those that it uses on this host.
	Disks []string
}

// loadGroup adds what members have brought or are bringing, and their disks.
func (d *DedupSources) loadGroup(ctx context.Context) {
	caches := d.caches
	coming := d.joinGroup()
	hasBlocks := len(coming) > 0
	for _, member := range d.group.Members {
		if slices.Contains(coming, member.UUID) {
			continue
		}
		if reader := caches.openReader(member.UUID); reader != nil {
			d.add(reader, reduce.InGroup)
			hasBlocks = true
		}
	}
	unindexed := d.addIndexedDisks()
	if hasBlocks {
		return // The daemon indexes the rest when no handoff needs the cores.
	}
	indexed := make(chan struct{})
	d.loading.Go(func() {
		defer close(indexed)
		for _, member := range unindexed {
			caches.indexMember(ctx, member, d.group.Quota)
			d.addDisks(member.UUID, member.Disks)
		}
	})
	select {
	case <-indexed:
	case <-time.After(indexingLimit):
	}
}

// addIndexedDisks adds the members' disks that have an index. It returns each member that has more, with only those.
func (d *DedupSources) addIndexedDisks() (unindexed []Member) {
	caches := d.caches
	for _, member := range d.group.Members {
		isInUse := func(path string) bool { return slices.Contains(member.Disks, path) }
		left := slices.DeleteFunc(caches.leftBy(member.UUID), isInUse)
		d.addDisks(member.UUID, left)
		member.Disks = d.addDisks(member.UUID, member.Disks)
		if len(member.Disks) > 0 {
			unindexed = append(unindexed, member)
		}
	}
	return unindexed
}

func (d *DedupSources) addDisks(uuid string, paths []string) (unindexed []string) {
	for _, path := range paths {
		disk := d.caches.openDisk(uuid, path)
		if disk == nil {
			continue
		}
		if disk.openIndex() {
			d.add(newDiskReader(disk, true), reduce.InGroup)
		} else {
			disk.close()
			unindexed = append(unindexed, path)
		}
	}
	return unindexed
}

// KeepMembers indexes the disks that members of groups use here. It drops the caches of the guests
// here that are not among them.
func (c *Caches) KeepMembers(ctx context.Context, members []Member, quota int64) {
	for _, entry := range c.List() {
		if entry.IsHere && !slices.ContainsFunc(members, func(m Member) bool { return m.UUID == entry.UUID }) {
			_ = c.Drop(entry.UUID) // A cache that cannot be dropped now expires by itself.
		}
	}
	for _, member := range members {
		c.indexMember(ctx, member, quota)
	}
}

func (c *Caches) indexMember(ctx context.Context, member Member, quota int64) {
	for _, path := range member.Disks {
		disk := c.openDisk(member.UUID, path)
		if disk == nil {
			continue
		}
		if c.isWorthIndexing(disk, quota) && c.noteHere(member) == nil {
			disk.build(ctx)
		}
		disk.close()
	}
}

func (c *Caches) isWorthIndexing(disk *cachedDisk, quota int64) bool {
	file, err := disk.file.Stat()
	if err != nil {
		return false
	}
	if built, err := os.Stat(disk.indexPath); err == nil {
		return time.Since(built.ModTime()) > reindexAfter && file.ModTime().After(built.ModTime())
	}
	return c.hasRoomForIndex(disk, shareOfGuestsHere(quota))
}

// noteHere makes the cache that a member's indexes go in.
func (c *Caches) noteHere(member Member) error {
	return c.updateRecord(member.UUID, func(r *storedCache) {
		r.Name = member.Name
		r.IsHere = len(r.Disks) == 0
	})
}
