package plan

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/dustin/go-humanize"

	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// decideInReplica plans a disk that the replica has. The base becomes its image, and a new overlay takes its mirror.
func (p *decision) decideInReplica(d disk) error {
	top := d.chain[0]
	if err := p.inspect(top); err != nil {
		return err
	}
	top.Action = protocol.Mirror
	replica, err := p.findInReplica(d)
	if err != nil {
		return err
	}
	if err := p.checkNewImage(top); err != nil {
		return err
	}
	if top.OverlayPath, err = p.Confine(top.Offer.Path + domxml.OverlaySuffix); err != nil {
		return fmt.Errorf("can have no overlay: %w", err)
	}
	if _, err := os.Lstat(top.OverlayPath); !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("can have no overlay, since %s is in the way", top.OverlayPath)
	}
	if p.guest.IsStopped {
		top.Action = protocol.Skip
	}
	top.Target, top.Replica, top.IsFromReplica = OverReplica, replica, true
	d.chain[1:].setAction(protocol.Skip)
	edit := d.edit()
	edit.Ends = true
	if template := replica.Template; template != nil {
		edit.Chain = append(edit.Chain, domxml.Source{Path: template.Path, Format: string(template.Format)})
	}
	return nil
}

// findInReplica lets a check pass for a disk of which the move's rounds have yet to make a point.
func (p *decision) findInReplica(d disk) (*store.Disk, error) {
	top, replica := d.chain[0], p.guest.Replica
	switch {
	case replica == nil || !replica.IsOwners:
		return nil, errors.New("has no replica there")
	case !top.IsWritable() || top.IsNetwork() || storage.IsDevice(top.Path) || top.stated.Slice != nil:
		return nil, errors.New("is not a plain file there")
	case top.Verdict.Relation == sharing.Shared:
		return nil, errors.New("is shared")
	case !d.isReadable() || d.hasOtherChain || top.Offer.Format != top.sourceFormat:
		return nil, errors.New("is not a plain raw or qcow2 image")
	case top.Offer.Snapshots > 0 || d.hasMetadata():
		return nil, errors.New("has internal snapshots or bitmaps, which a replica lacks")
	}
	found, isBegun := replica.Disks[d.Target]
	if err := checkRoomToMerge(top.Path, replica.Directory, found.Layers); err != nil {
		return nil, err
	}
	switch {
	case found.Obstacle != nil:
		return nil, fmt.Errorf("cannot be made of its replica: %w", found.Obstacle)
	case isBegun && found.Base.Format != top.Offer.Format:
		return nil, fmt.Errorf("is a %s image, and was a %s one when its replica began", top.Offer.Format, found.Base.Format)
	case found.Template != nil && !slices.ContainsFunc(d.chain[1:], isAt(found.Template.Path)):
		return nil, fmt.Errorf("no longer lies over %s, as its replica does", found.Template.Path)
	case p.guest.IsCheck:
	case p.guest.Point == "" || p.guest.Point != replica.Point || len(found.Layers) == 0 || found.Size != top.Offer.Size:
		return nil, errors.New("has changed in the replica since the move's last round; move the guest again")
	}
	return &found, nil
}

func isAt(path string) func(*Layer) bool {
	return func(l *Layer) bool { return storage.SameFile(l.Offer.Path, path) }
}

// checkRoomToMerge allows for the base to grow by all that the layers above it hold.
func checkRoomToMerge(path, directory string, layers []string) error {
	free, fileSystem, err := storage.FreeSpace(path)
	_, replicas, replicasErr := storage.FreeSpace(directory)
	if err := errors.Join(err, replicasErr); err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	if fileSystem != replicas {
		return fmt.Errorf("is on another file system than its replica, %s", directory)
	}
	var needed int64
	for _, layer := range layers {
		needed += storage.DataIn(layer)
	}
	if needed > free {
		return fmt.Errorf("needs %s free to merge its replica's points", humanize.IBytes(uint64(needed)))
	}
	return nil
}

// checkInReplica is the source's check, since a mirror of only an overlay would be wrong over anything else.
func checkInReplica(disk *protocol.DiskOffer, depth int, plan protocol.LayerPlan) error {
	isMirrored := depth == 0 && disk.Method == protocol.Mirrored
	isAsAsked := isMirrored && plan.Action == protocol.Mirror || !isMirrored && plan.Action == protocol.Skip
	if !isAsAsked || plan.Backfill || plan.IsFromReplica != (depth == 0) {
		return errors.New("the peer's plan does not take it from the replica")
	}
	return nil
}
