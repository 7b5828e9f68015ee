package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/qcow2"
	"handoff/internal/retention"
	"handoff/storage"
)

// In a move by a replica, each base gets the disk's own path as a second name, and the guest runs on a new overlay
// over the newest point. No file of the replica is written to until the guest has come for good.

// A Copy is a replica, as a handoff of its guest can use it.
type Copy struct {
	Directory string
	// Point is the ID of the newest, or "".
	Point  string
	Points int
	Keep   retention.Policy
	// IsPartial means that it is only what failed moves have delivered.
	IsPartial bool
	// IsOwners means that it is of the peer that has asked.
	IsOwners bool
	// Disks are by their targets. One that no round has begun on is absent.
	Disks map[string]Disk
	// Files have all of its blocks.
	Files []string
}

// A Disk is one of a Copy.
type Disk struct {
	Base storage.Layer
	// Template is nil unless the base has a backing file.
	Template *storage.Layer
	// Layers are the newest point's and all beneath it, and Size is that point's. There are none if it lacks the disk.
	Layers []string
	Size   int64
	// Obstacle is nil if the base can become the guest's image.
	Obstacle error
}

// CopyOf returns nil if this host has no replica of a guest that a handoff could use.
func (s *Service) CopyOf(peer, uuid string) *Copy {
	r, err := s.records.load(uuid)
	if err != nil || s.isUnderGuest(uuid) {
		return nil
	}
	c := &Copy{
		Directory: r.Directory, Points: len(r.Points), Keep: r.Keep, IsPartial: r.Partial != nil,
		IsOwners: s.checkOwner(r, peer) == nil, Disks: map[string]Disk{}, Files: r.files(),
	}
	if newest := r.newest(); newest != nil && !r.hasDropped() {
		c.Point = r.pointID(newest)
	}
	for target := range r.Bases {
		c.Disks[target] = r.diskOf(target)
	}
	return c
}

func (r *record) diskOf(target string) Disk {
	b := r.Bases[target]
	disk := Disk{Base: r.inDirectory(b.Layer), Obstacle: r.checkBase(target)}
	if b.Template != nil {
		disk.Template = &b.Template.Layer
	}
	if newest := r.newest(); newest == nil || newest.layer(target) == nil {
		return disk
	}
	disk.Size = r.newest().layer(target).Size
	disk.Layers = r.layersOf(r.newest(), target)
	return disk
}

// layersOf returns the paths of a point's layer of a disk, and of all the layers beneath it.
func (r *record) layersOf(top *point, target string) (paths []string) {
	for _, p := range slices.Backward(r.Points) {
		if p.Number <= top.Number && p.layer(target) != nil {
			paths = append(paths, r.path(p.layerName(target)))
		}
	}
	return paths
}

func (r *record) checkBase(target string) error {
	b := r.Bases[target]
	if err := r.checkNoTest(); err != nil {
		return err
	}
	if b.IsEncrypted {
		return errors.New("the replica is encrypted under a key that is not the guest's")
	}
	if t := b.Template; t != nil && (t.IsGone || !storage.SameFile(t.Path, r.path(templateName(target)))) {
		return fmt.Errorf("the replica lies over %s, which has since been removed or replaced", t.Path)
	}
	if b.Format != storage.QCOW2 {
		return nil
	}
	file, err := os.Open(r.path(b.Path))
	if err != nil {
		return err
	}
	defer file.Close()
	if metadata, err := qcow2.DigestMetadata(file); err != nil || metadata != "" {
		return errors.Join(err, errors.New("the replica has snapshots or bitmaps from when it was the guest's disk"))
	}
	return nil
}

// files lists those that have any of the guest's blocks, the newest first.
func (r *record) files() (paths []string) {
	for _, p := range slices.Backward(append(slices.Clone(r.Points), r.Unfinished)) {
		for _, l := range p.Layers {
			paths = append(paths, r.path(p.layerName(l.Target)))
		}
	}
	for target, b := range r.Bases {
		paths = append(paths, r.path(b.Path))
		if b.Template != nil {
			paths = append(paths, r.path(templateName(target)))
		}
	}
	if r.Partial != nil {
		for _, name := range r.Partial.Files {
			paths = append(paths, r.path(name))
		}
	}
	return paths
}

// isUnderGuest reports whether a guest has come by its replica, whose layers have yet to be merged.
func (s *Service) isUnderGuest(uuid string) bool {
	guest, _ := s.host.Guests().Load(uuid) // One that cannot be read keeps the guest from starting.
	return slices.ContainsFunc(guest.Overlays, ownership.Overlay.ConsumesReplica)
}

// checkNoMove looks at the journal first, since a handoff leaves that only after the guest's record has its overlays.
func (s *Service) checkNoMove(r *record) error {
	if guest, _ := s.host.Guests().Load(r.UUID); guest.Promotion != "" {
		return ownership.ErrBeingPromoted
	}
	if !r.isKept && (s.host.Journal().IsArriving(r.UUID) || s.isUnderGuest(r.UUID)) {
		return errors.New("the guest is moving to this host, and needs the replica as it is; see `handoff status`")
	}
	return nil
}

// OpenToQEMU is for a handoff that is in the journal, which keeps the replica as it is from now on. It fails unless
// that is still at a point, and no other program has written to it.
func (s *Service) OpenToQEMU(ctx context.Context, uuid, pointID string) error {
	r, release, err := s.takeDuringMove(ctx, uuid, func(error) {})
	defer release()
	if err != nil {
		return err
	}
	if r.newest() == nil || r.pointID(r.newest()) != pointID || r.hasDropped() {
		return errors.New("the replica has changed since the move's last round; move the guest again")
	}
	if err := r.checkNoTest(); err != nil {
		return err
	}
	wasSuspect := r.newest().IsSuspect
	r.noticeChanges()
	if r.newest().IsSuspect && !wasSuspect {
		return errors.New("another program has just written to the replica; move the guest again")
	}
	return r.openToQEMU()
}

// openToQEMU is needed since libvirt lets QEMU read the files, but not search their directories.
func (r *record) openToQEMU() error {
	return errors.Join(os.Chmod(filepath.Dir(r.Directory), 0o711), os.Chmod(r.Directory, 0o711))
}

// MakeSearchable makes a directory beside that of the replicas, or in it, through which QEMU may pass.
func MakeSearchable(dir string) error {
	if err := os.MkdirAll(dir, 0o711); err != nil {
		return err
	}
	parent := filepath.Dir(dir)
	return errors.Join(os.Chmod(dir, 0o711), os.Chmod(parent, 0o711), owned.SyncDir(parent), owned.SyncDir(filepath.Dir(parent)))
}

func (r *record) closeToQEMU() {
	_ = os.Chmod(r.Directory, 0o700) // Its files have modes of their own.
}

// CloseToQEMU undoes OpenToQEMU, after a handoff has failed.
func (s *Service) CloseToQEMU(uuid string) {
	if r, err := s.records.load(uuid); err == nil {
		r.closeToQEMU()
	}
}

// RemoveMerged deletes a replica whose bases have become its guest's disks.
func (s *Service) RemoveMerged(ctx context.Context, uuid string) error {
	r, release, err := s.takeDuringMove(ctx, uuid, func(error) {})
	defer release()
	if errors.Is(err, errNoReplica) {
		return nil
	} else if err != nil {
		return err
	}
	return s.delete(r)
}
