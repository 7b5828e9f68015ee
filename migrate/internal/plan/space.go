package plan

import (
	"fmt"
	"slices"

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

// checkSpace returns an obstacle for each file system that the layers do not fit.
func checkSpace(layers []*Layer, reclaimable map[uint64]int64) (obstacles []error) {
	needs, err := spaceNeeded(layers)
	if err != nil {
		return []error{err}
	}
	for _, layer := range layers {
		if !layer.takesSpace() {
			continue
		}
		free, fileSystem, _ := storage.FreeSpace(layer.Path) // spaceNeeded has reported any error.
		if needs[fileSystem] > free+reclaimable[fileSystem] {
			obstacles = append(obstacles, fmt.Errorf("not enough space for disk %s (%s): "+
				"the guest's disks need %s there, and %s is free", layer.Disk.Target, layer.Path,
				humanize.IBytes(uint64(needs[fileSystem])), humanize.IBytes(uint64(free))))
			delete(needs, fileSystem)
		}
	}
	return obstacles
}

// LacksSpace reports whether the layers do not fit a file system now.
func LacksSpace(layers []*Layer, fileSystem uint64) bool {
	needs, _ := spaceNeeded(layers) // The plan has reported any error.
	return slices.ContainsFunc(layers, func(l *Layer) bool {
		free, own, err := storage.FreeSpace(l.Path)
		return l.takesSpace() && err == nil && own == fileSystem && needs[fileSystem] > free
	})
}

// takesSpace is false for what is filled in place, which may have its room already.
func (l *Layer) takesSpace() bool { return l.Action.Writes() && l.Target == NewImage }

func spaceNeeded(layers []*Layer) (byFileSystem map[uint64]int64, err error) {
	byFileSystem = map[uint64]int64{}
	for _, layer := range layers {
		if !layer.takesSpace() {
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
