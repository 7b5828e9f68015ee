package plan

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"

	"handoff/internal/sharing"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A Checker checks the destination's plan at the source.
type Checker struct {
	Tracker *storage.Tracker
	Catalog *storage.Catalog
	// Extensions are those that both hosts have.
	Extensions protocol.Extensions
}

// Check fails if a plan for one layer of a disk would lose data.
func (c Checker) Check(ctx context.Context, disk *protocol.DiskOffer, depth int, plan protocol.LayerPlan) error {
	layer := disk.Layers[depth]
	if err := c.checkRelation(layer, plan); err != nil {
		return err
	}
	isWritable := depth == 0 && disk.Writable
	switch {
	case plan.Action == protocol.Share:
	case plan.Action == protocol.Mirror && depth == 0 && disk.Method == protocol.Mirrored:
	case plan.Action == protocol.CopyFile && (!isWritable || disk.Method == protocol.Tracked):
	case plan.Action == protocol.Skip && !isWritable:
	case plan.Action == protocol.Compare && !isWritable:
		return c.compare(ctx, layer, plan)
	default:
		return fmt.Errorf("the peer's plan for it, %q, would leave it behind", plan.Action)
	}
	return nil
}

func (c Checker) compare(ctx context.Context, layer protocol.LayerOffer, plan protocol.LayerPlan) error {
	own, err := c.Catalog.Identify(ctx, layer.Layer)
	if err != nil || own.ID == plan.Content {
		return err
	}
	return fmt.Errorf("%s at the destination has other content, on which other guests there may depend, so leave it as it is. "+
		"If it is an ISO, eject it or give it another path with --xml. "+
		"If it is a backing file, `virsh blockpull` makes the guest's disk independent of it", plan.Path)
}

// checkRelation confirms the destination's verdict against the guest's own writes.
func (c Checker) checkRelation(layer protocol.LayerOffer, plan protocol.LayerPlan) error {
	if !c.Extensions.Has(protocol.SharingEvidence) {
		if plan.Action == protocol.Mirror && layer.Evidence.IsDevice && layer.Evidence.IsBlank {
			return errors.New("it is an empty block device, and the destination's release of Handoff cannot tell whether both hosts see it; upgrade Handoff there")
		}
		return nil
	}
	if plan.Verdict == nil {
		return nil // The destination skipped the layer without looking at it.
	}
	disk, err := c.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer disk.Close()
	relation, err := layer.Evidence.Confirm(*plan.Verdict, disk)
	switch {
	case err != nil:
		return err
	case plan.Action == protocol.Share && relation != sharing.Shared:
		return fmt.Errorf("%s at the destination is not the guest's disk: it has the same name, or is in shared_directories, but has other content", plan.Path)
	case plan.Action == protocol.Occupied && relation == sharing.Separate:
		return errors.New(occupiedAdvice(plan))
	case plan.Action == protocol.Occupied:
		return fmt.Errorf("%s at the destination %s", plan.Path, mayBeLiveDisk)
	case plan.Action.Writes() && relation != plan.Verdict.Relation:
		return errors.New("the guest changed it while the hosts were comparing it; try again")
	}
	return nil
}

var plainWord = regexp.MustCompile(`^[\w./:+-]+$`)

// occupiedAdvice is read at the source, where the same path is the guest's live disk. So its
// command does nothing on any host but the destination.
func occupiedAdvice(plan protocol.LayerPlan) string {
	advice := fmt.Sprintf("%s at the destination is another block device, and holds data that could not be kept until the commit. "+
		"Give the disk a new, empty volume with --xml", plan.Path)
	ownName, _ := os.Hostname()
	if plan.Host == ownName || !plainWord.MatchString(plan.Host) || !plainWord.MatchString(plan.Path) {
		return advice
	}
	return advice + fmt.Sprintf(". Or, if you know that nobody needs that data, erase it on %[1]s: `[ \"$(uname -n)\" = %[1]s ] && blkdiscard -zf %[2]s`", plan.Host, plan.Path)
}
