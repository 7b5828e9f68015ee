package cache

import (
	"context"
	"crypto/rand"
	"os"
	"path/filepath"

	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
	"handoff/storage/internal/track"
)

// A cachedDisk is a guest's disk whose index is in that guest's cache, or is scratch. It is held open, because the
// guest's return renames it. It is read as a plain file, which for qcow2 is the top layer's clusters.
type cachedDisk struct {
	file *os.File
	// path is where it was when it was opened.
	path string
	// indexPath is "" if its index has no place in a cache.
	indexPath string
	index     *index.Index
}

func (d *cachedDisk) layer() image.Layer {
	return image.Layer{Path: hostfile.ProcPath(d.file.Fd()), Format: image.Raw}
}

// build makes the index. If it fails, any older index stays.
func (d *cachedDisk) build(ctx context.Context) {
	draft := d.indexPath + "." + rand.Text() + ".index"
	dir := owned.Private(filepath.Dir(draft))
	_, err := index.BuildWithMinHashes(ctx, d.layer(), draft)
	if err == nil {
		err = dir.Rename(filepath.Base(draft), filepath.Base(d.indexPath))
	}
	if err != nil {
		_ = dir.Remove(filepath.Base(draft)) // If this fails, the draft is removed with the cache.
	}
}

func (d *cachedDisk) openIndex() (isOpen bool) {
	d.index, _ = index.Open(d.indexPath, d.layer()) // A disk without an index only costs bytes.
	return d.index != nil
}

// openOrBuildIndex is for a handoff, which needs the index whatever the quota. So one that it builds is scratch.
func (d *cachedDisk) openOrBuildIndex(ctx context.Context, scratch *scratchSpace) (isOpen bool) {
	if d.indexPath != "" {
		if d.openIndex() {
			return true
		}
		// A damaged index would keep the daemon from building another. If it stays, it goes with the cache.
		_ = owned.Private(filepath.Dir(d.indexPath)).Remove(filepath.Base(d.indexPath))
	}
	return scratch.index(ctx, d)
}

func (d *cachedDisk) close() {
	d.file.Close()
	if d.index != nil {
		d.index.Close()
	}
}

// openDisk is openFile for a disk whose index belongs in a guest's cache.
func (c *Caches) openDisk(uuid, path string) *cachedDisk {
	disk := c.openFile(path)
	if disk != nil {
		disk.indexPath = filepath.Join(c.dir(uuid), hostfile.NameFor(path)+".index")
	}
	return disk
}

// openFile returns nil for what is not a file.
func (c *Caches) openFile(path string) *cachedDisk {
	if stat, err := os.Stat(path); err != nil || !stat.Mode().IsRegular() {
		return nil
	}
	file, err := track.NewTracker(c.stateDir, c.runDir).OpenBeneath(path, os.O_RDONLY)
	if err != nil {
		return nil
	}
	return &cachedDisk{file: file, path: path}
}
