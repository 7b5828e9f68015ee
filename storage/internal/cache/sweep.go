package cache

import (
	"errors"
	"os"
	"time"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
)

// Sweep drops what has expired, and then the least recently used until the rest fit the quota. Unless the quota is 0,
// a cache that does not fit still lists the disks that its guest left. Only the guests whose caches it drops wait
// for it.
func (c *Caches) Sweep(quota int64, expiry time.Duration) (err error) {
	room := withMargin(quota)
	roomHere := shareOfGuestsHere(room)
	for _, entry := range c.List() {
		fits := entry.Bytes <= room && (!entry.IsHere || entry.Bytes <= roomHere)
		switch {
		case quota == 0 || time.Since(entry.Used) >= expiry:
			err = errors.Join(err, c.ifIdle(entry, func() error { return c.Drop(entry.UUID) }))
		case !fits:
			err = errors.Join(err, c.ifIdle(entry, func() error { return c.shrink(entry, room) }))
		}
		kept := hostfile.AllocatedIn(c.dir(entry.UUID))
		room -= kept
		if entry.IsHere {
			roomHere -= kept
		}
	}
	return err
}

// ifIdle spares a cache that is open, or has been used since it was listed.
func (c *Caches) ifIdle(entry Entry, remove func() error) error {
	defer c.lockGuest(entry.UUID)()
	if c.opened(entry.UUID) != nil {
		return nil
	}
	if used, err := c.lastUse(entry.UUID); err == nil && used.After(entry.Used) {
		return nil
	}
	return remove()
}

// shrink drops a cache, unless its guest has left disks here. Those make its way back cheap, and listing them takes
// next to no room. Their indexes go before the blocks, since this host can build them again without the link.
func (c *Caches) shrink(entry Entry, room int64) error {
	if len(c.leftBy(entry.UUID)) == 0 {
		return c.Drop(entry.UUID)
	}
	if err := c.removeIndexes(entry.UUID); err != nil {
		return err
	}
	if hostfile.AllocatedIn(c.dir(entry.UUID)) <= room {
		return nil
	}
	return c.removeBlocks(entry)
}

// removeBlocks leaves only the record. The caller has locked the guest.
func (c *Caches) removeBlocks(entry Entry) error {
	dir := c.dir(entry.UUID)
	files, err := os.ReadDir(dir)
	if err != nil || len(files) == 1 {
		return err
	}
	for _, file := range files {
		if file.Name() != cacheFile {
			err = errors.Join(err, owned.Private(dir).Remove(file.Name()))
		}
	}
	// The new record has no lineage, so that a source does not count on the blocks.
	record := storedCache{UUID: entry.UUID, Name: entry.Name, Disks: entry.Disks}
	if saveErr := durable.Save(c.recordPath(entry.UUID), record); saveErr != nil {
		return errors.Join(err, saveErr, c.Drop(entry.UUID))
	}
	return errors.Join(err, os.Chtimes(c.recordPath(entry.UUID), time.Time{}, entry.Used))
}
