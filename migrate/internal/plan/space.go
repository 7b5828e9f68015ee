package plan

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"handoff/storage"
)

// SpaceLeft returns what the layers will leave free on the file system of a directory.
func SpaceLeft(dir string, layers []*Layer) (int64, error) {
	free, fileSystem, err := storage.FreeSpace(dir)
	if err != nil {
		return 0, err
	}
	needs, err := spaceNeeded(layers)
	return free - needs[fileSystem], err
}

// CheckSpace fails if the layers do not fit.
func CheckSpace(layers []*Layer) error {
	needs, err := spaceNeeded(layers)
	if err != nil {
		return err
	}
	for _, layer := range layers {
		if !layer.Action.Writes() {
			continue
		}
		free, fileSystem, _ := storage.FreeSpace(layer.Path) // spaceNeeded has reported any error.
		if needs[fileSystem] > free {
			return fmt.Errorf("not enough space for disk %s (%s): the guest's disks need %s there, and %s is free",
				layer.Disk.Target, layer.Path, humanize.IBytes(uint64(needs[fileSystem])), humanize.IBytes(uint64(free)))
		}
	}
	return nil
}

func spaceNeeded(layers []*Layer) (byFileSystem map[uint64]int64, err error) {
	byFileSystem = map[uint64]int64{}
	for _, layer := range layers {
		if !layer.Action.Writes() || storage.IsDevice(layer.Path) {
			continue
		}
		_, fileSystem, err := storage.FreeSpace(layer.Path)
		if err != nil {
			return nil, err
		}
		byFileSystem[fileSystem] += layer.Offer.Allocated
	}
	return byFileSystem, nil
}
