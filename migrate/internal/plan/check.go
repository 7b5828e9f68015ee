package plan

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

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
	// FullCopy means that mirrors take in the backing files, as with --copy-storage-all.
	FullCopy bool
}

// ErrPlanAgain means that the offer now names the content of a file that differs at the destination.
var ErrPlanAgain = errors.New("the destination's file has other content")

// Check fails if a plan for one layer of a disk would lose data.
func (c Checker) Check(ctx context.Context, disk *protocol.DiskOffer, depth int, plan protocol.LayerPlan) error {
	if disk.IsMissing {
		return checkMissing(plan)
	}
	layer := disk.Layers[depth]
	if err := c.checkRelation(layer, plan); err != nil {
		return err
	}
	if disk.IsInReplica {
		return checkInReplica(disk, depth, plan)
	}
	if err := c.checkBitmaps(disk, depth, plan); err != nil {
		return err
	}
	isWritable := depth == 0 && disk.Writable
	switch {
	case plan.Action == protocol.Share:
	case plan.Backfill && (depth > 0 || len(disk.Layers) == 1 || !isReadable(disk.Layers[1:])):
		return errors.New("the peer asks for backing files that cannot be read")
	case plan.Action == protocol.Mirror && depth == 0 && disk.Method == protocol.Mirrored:
	case plan.Action == protocol.CopyFile && (!isWritable || disk.Method == protocol.Tracked):
	case plan.Action == protocol.Skip && !isWritable:
	case plan.Action == protocol.Compare && !isWritable:
		return c.compare(ctx, disk.Layers[depth:], plan)
	default:
		return fmt.Errorf("the peer's plan for it, %q, would leave it behind", plan.Action)
	}
	return nil
}

func isReadable(layers []protocol.LayerOffer) bool {
	return !slices.ContainsFunc(layers, func(l protocol.LayerOffer) bool { return l.Unsupported != "" })
}

// contentOf names the content of the first of these layers.
func (c Checker) contentOf(ctx context.Context, layers []protocol.LayerOffer) (storage.ContentID, error) {
	own, err := c.Catalog.Identify(ctx, comparedAs(layers[0].Path, layers[0].Format, isReadable(layers)))
	return own.ID, err
}

func (c Checker) compare(ctx context.Context, layers []protocol.LayerOffer, plan protocol.LayerPlan) error {
	own, err := c.contentOf(ctx, layers)
	if err != nil || own == plan.Content {
		return err
	}
	if c.Extensions.Has(protocol.AnyDisk) && layers[0].Content == "" {
		layers[0].Content = own
		return ErrPlanAgain
	}
	return fmt.Errorf("%s at the destination has other content, on which other guests there may depend, "+
		"so leave it as it is. Upgrade Handoff there, and the guest will get its own", plan.Path)
}

// checkRelation confirms the destination's verdict against the guest's own writes.
func (c Checker) checkRelation(layer protocol.LayerOffer, plan protocol.LayerPlan) error {
	if !c.Extensions.Has(protocol.SharingEvidence) {
		if plan.Action == protocol.Mirror && layer.Evidence.IsDevice && layer.Evidence.IsBlank {
			return errors.New("it is an empty block device, and the destination's release of Handoff " +
				"cannot tell whether both hosts see it; upgrade Handoff there")
		}
		return nil
	}
	if plan.Verdict == nil || layer.Path == "" {
		return nil // Nothing of the layer was compared.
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
		return fmt.Errorf("%s at the destination is not the guest's disk: "+
			"it has the same name, or is in shared_directories, but has other content", plan.Path)
	case plan.Action.Writes() && relation != plan.Verdict.Relation:
		return errors.New("the guest changed it while the hosts were comparing it; try again")
	}
	return nil
}

// NameSubstitutes lets a guest go back to a file's plain name, where that has the right content.
func (c Checker) NameSubstitutes(ctx context.Context, offer protocol.DiskOffer) (err error) {
	for depth := range offer.Layers {
		layer := &offer.Layers[depth]
		if plainName(layer.Path) == layer.Path || depth == 0 && offer.Writable {
			continue
		}
		layer.Content, err = c.contentOf(ctx, offer.Layers[depth:])
		if err != nil {
			return err
		}
	}
	return nil
}
