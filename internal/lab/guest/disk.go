package main

import (
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A disk has content at its start that never changes, and the rewritten region
// at its end.
type disk struct {
	file   *os.File
	region *region
	fixed  int64
	sum    uint32
}

func (g *guest) findDisks() error {
	paths, err := filepath.Glob("/dev/vd?")
	if err != nil || setting("lab_disk") == 0 {
		return err
	}
	for _, path := range paths {
		if g.disks[path] != nil {
			continue
		}
		if g.disks[path], err = openDisk(path); err != nil {
			return err
		}
	}
	return nil
}

func openDisk(path string) (*disk, error) {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_DIRECT, 0)
	if err != nil {
		return nil, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	regionSize := setting("lab_disk") * mib
	start := size/mib*mib - int64(regionSize)
	d := &disk{file: file, fixed: min(start, int64(setting("lab_fixed"))*mib)}
	if d.region, err = newRegion(file, start, regionSize); err != nil {
		return nil, err
	}
	if d.sum, err = d.checksum(); err != nil {
		return nil, err
	}
	return d, fillPageCache(path, min(d.fixed, int64(setting("lab_cached"))*mib))
}

// cached keeps devices open, since Linux drops a device's cache on last close.
var cached []*os.File

func fillPageCache(path string, size int64) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	cached = append(cached, file)
	_, err = io.CopyN(io.Discard, file, size)
	return err
}

func (d *disk) checksum() (uint32, error) {
	var sum uint32
	buffer := d.region.buffer
	for off := int64(0); off < d.fixed; off += int64(len(buffer)) {
		if _, err := d.file.ReadAt(buffer, off); err != nil {
			return 0, err
		}
		sum = crc32.Update(sum, crc32.IEEETable, buffer)
	}
	return sum, nil
}

// check counts the damaged pages, and damage to the fixed content as one more.
func (d *disk) check() (int, error) {
	if err := d.region.checkAll(); err != nil {
		return 0, err
	}
	sum, err := d.checksum()
	if sum != d.sum {
		return len(d.region.damaged) + 1, err
	}
	return len(d.region.damaged), err
}
