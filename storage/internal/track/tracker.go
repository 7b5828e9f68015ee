// Package track notes which blocks of a disk its guest writes. A FUSE server, which is a process of its own,
// lies between QEMU and the image and marks a dirty map. The daemon reads that map through shared memory.
//
// The package also proves to a peer that a disk is shared, since that takes the image beneath the mount.
package track

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"handoff/internal/detached"
	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/index"
	"handoff/storage/internal/stamp"
)

const serverExitLimit = 10 * time.Second

// A Tracker puts a FUSE server between QEMU and each disk of a tracked domain.
// Domains are named by their UUID, which must be safe as a file name.
type Tracker struct {
	stateDir, runDir string
}

// NewTracker returns the tracker that keeps its files in these directories.
func NewTracker(stateDir, runDir string) *Tracker { return &Tracker{stateDir, runDir} }

// Domain is the mark that a domain's disks are to be tracked.
type Domain struct {
	UUID string `json:"uuid"`
	Name string `json:"name"`
}

// FormatVersion implements durable.Versioned.
func (Domain) FormatVersion() int { return 1 }

func (t *Tracker) mark(domain string) string {
	return filepath.Join(t.stateDir, "tracked", domain+".json")
}

func (t *Tracker) diskDir(path string) string {
	return filepath.Join(t.runDir, "disks", hostfile.NameFor(path))
}

func (t *Tracker) forget(path string) error {
	return owned.Private(filepath.Join(t.runDir, "disks")).Remove(hostfile.NameFor(path))
}

// Track marks a domain. It takes effect at the domain's next start.
func (t *Tracker) Track(domain Domain) error { return durable.Save(t.mark(domain.UUID), domain) }

// Untrack removes the mark. A running domain stays tracked until it stops.
func (t *Tracker) Untrack(domain string) error { return durable.Remove(t.mark(domain)) }

// Tracks reports whether a domain is marked.
func (t *Tracker) Tracks(domain string) bool { return hostfile.Exists(t.mark(domain)) }

// Domains lists the marked domains.
func (t *Tracker) Domains() ([]Domain, error) {
	return durable.LoadAll[Domain](t.mark("*"))
}

func (t *Tracker) servers(domain string) []serverRecord {
	// The error can be ignored: each record is written atomically, so none is ever found half written.
	all, _ := durable.LoadAll[serverRecord](filepath.Join(t.runDir, "disks", "*", serverFile))
	return slices.DeleteFunc(all, func(s serverRecord) bool { return domain != "" && s.Domain != domain })
}

// Paths lists the disks of a domain, or with "" of all, that have or had a server.
func (t *Tracker) Paths(domain string) (paths []string) {
	for _, s := range t.servers(domain) {
		paths = append(paths, s.Path)
	}
	return paths
}

// Mount starts the server of one disk, by a command that calls ServeDisk with the
// two arguments added to it. The command closes its standard output when mounted,
// having written to it only if it failed. Mount returns the disk's real path.
func (t *Tracker) Mount(domain, path string, command []string) (string, error) {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	if err := checkTrackable(path); err != nil {
		return "", err
	}
	stored, isStored := t.takeStoredMap(path)
	if err := t.forget(path); err != nil {
		return "", err
	}
	if err := detached.Start(append(slices.Clone(command), domain, path)); err != nil {
		return "", errors.Join(err, t.forget(path))
	}
	disk, err := t.Open(path)
	if err != nil {
		return "", err
	}
	defer disk.Close()
	if isStored {
		err = disk.restore(stored)
	}
	return path, err
}

// Release unmounts the disks of a domain that is not running, and keeps their maps. A
// disk that another program has open stays mounted, for ReleaseAbandoned.
func (t *Tracker) Release(domain string) (err error) {
	for _, s := range t.servers(domain) {
		err = errors.Join(err, t.release(s))
	}
	return err
}

// ReleaseAbandoned unmounts the disks that Release had to leave, once they are out of use.
func (t *Tracker) ReleaseAbandoned() (err error) {
	for _, s := range t.servers("") {
		if hostfile.Exists(filepath.Join(t.diskDir(s.Path), abandonedFile)) {
			err = errors.Join(err, t.release(s))
		}
	}
	return err
}

func (t *Tracker) release(s serverRecord) error {
	disk, openErr := t.Open(s.Path)
	if openErr == nil {
		defer disk.Close()
	}
	wasMounted, err := owned.Unmount(s.Path, "fuse."+fuseType)
	if owned.IsLeft(err) {
		return os.WriteFile(filepath.Join(t.diskDir(s.Path), abandonedFile), nil, 0o600)
	} else if err != nil {
		return err
	}
	// A server that died may have written without marking, so its map is dropped.
	if openErr == nil && wasMounted && disk.awaitServerExit() {
		_ = t.storeMap(s.Path, disk) // Without a stored map, the next start compares the disk anew.
	}
	return t.forget(s.Path)
}

// A storedMap is the difference from the base when the disk was last released.
type storedMap struct {
	Stamp   stamp.Stamp     `json:"stamp"`
	Base    index.ContentID `json:"base"`
	Differs []extent.Extent `json:"differs"`
}

func (storedMap) FormatVersion() int { return 1 }

func (t *Tracker) storedMapPath(path string) string {
	return filepath.Join(t.stateDir, "dirty", hostfile.NameFor(path)+".json")
}

func (t *Tracker) storeMap(path string, disk *Disk) error {
	base, differs, err := disk.difference()
	if err != nil || base == "" {
		return err
	}
	// The map must not become durable before the data that it describes.
	if err := disk.file.Sync(); err != nil {
		return err
	}
	s, err := stamp.Of(path)
	if err != nil {
		return err
	}
	return durable.Save(t.storedMapPath(path), storedMap{s, base, slices.Collect(differs.Extents(blockSize))})
}

// takeStoredMap removes the map, so that it cannot be trusted after a crash.
func (t *Tracker) takeStoredMap(path string) (storedMap, bool) {
	stored, err := durable.Load[storedMap](t.storedMapPath(path))
	removeErr := durable.Remove(t.storedMapPath(path)) // A map that cannot be read is removed too.
	return stored, err == nil && removeErr == nil && stored.Stamp.IsCurrent()
}
