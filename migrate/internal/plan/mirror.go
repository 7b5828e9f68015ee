package plan

import (
	"errors"
	"fmt"

	"handoff/internal/sharing"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A mirror brings either all that the guest sees, or only what the top layer holds. The first is
// right over any backing file. The second is right only over the source's, and over any other it
// needs a backfill: the source sends what its backing files show, ahead of the mirror.

// decideBeneathMirror plans a mirror's backing files.
func (p *decision) decideBeneathMirror(d disk) error {
	top, below := d.chain[0], d.chain[1:]
	top.IsWhole = p.guest.FullCopy || len(below) == 0
	top.HasOpaqueBacking = !below.isReadable()
	switch {
	case top.Target == Prepared:
		return p.decideBeneathPrepared(d)
	case len(below) == 0 || p.wantsFlatCopy(d):
		return p.flatten(d)
	case below[0].Offer.Content != "" && below.isReadable() && !below.hasMetadata():
		if decided, err := p.overlayWhatIsHere(d); decided || err != nil {
			return err
		}
	}
	err := p.decideReadOnly(below)
	if errors.Is(err, errCannotCarry) && p.canBeWhole(d) {
		return p.flatten(d)
	} else if errors.Is(err, errCannotCarry) {
		return fmt.Errorf("%w. With --copy-storage-all the guest would not need it", err)
	}
	return err
}

func (p *decision) wantsFlatCopy(d disk) bool {
	top := d.chain[0]
	if top.Offer.Format == storage.Raw || d.hasOtherChain {
		return true
	}
	if !top.IsWhole {
		return false
	}
	info, err := storage.Inspect(top.Offer.Layer)
	wasMadeFlat := err == nil && info.Backing == nil && len(d.Backing) == 0
	return wasMadeFlat || top.HasOpaqueBacking
}

// overlayWhatIsHere keeps a backing file that has other content, as each of Nova's hosts has for
// swap. All of the disk is then written to the new image, so that the backing file does not matter.
func (p *decision) overlayWhatIsHere(d disk) (decided bool, err error) {
	below := d.chain[1:]
	backing := below[0]
	if err := p.inspect(backing); err != nil {
		return false, backing.explain(err)
	}
	if backing.isAbsent || backing.Verdict.Relation == sharing.Shared {
		return false, nil
	}
	switch p.contentOf(below) {
	case backing.Offer.Content:
		return false, nil
	case "":
		return true, p.flatten(d)
	}
	below.setAction(protocol.Skip)
	return true, p.makeWhole(d)
}

// flatten gives the new image no backing file.
func (p *decision) flatten(d disk) error {
	top := d.chain[0]
	for _, layer := range d.chain[1:] {
		layer.LayerPlan = protocol.LayerPlan{Action: protocol.Skip}
		top.Offer.Allocated = min(top.Offer.Allocated+layer.Offer.Allocated, top.Offer.Size)
	}
	top.Offer.Backing = nil
	top.HasOpaqueBacking = false
	if len(d.chain) > 1 || len(d.Backing) > 0 {
		d.edit().Ends = true
	}
	return p.makeWhole(d)
}

func (p *decision) canBeWhole(d disk) bool {
	return d.chain[0].IsWhole || d.chain[1:].isReadable() && p.Extensions.Has(protocol.AnyDisk)
}

func (p *decision) makeWhole(d disk) error {
	top := d.chain[0]
	if !p.canBeWhole(d) {
		return top.explain(errors.New("would lose what its backing files hold, " +
			"since it has others at the destination; migrate with --copy-storage-all"))
	}
	top.Backfill = !top.IsWhole
	top.IsWhole = true
	return nil
}

// decideBeneathPrepared leaves the chain as the operator made it. Unless the target is known to
// show the source's backing files and nothing else, all of the disk is sent where that can be done.
func (p *decision) decideBeneathPrepared(d disk) error {
	top, below := d.chain[0], d.chain[1:]
	if p.canBeWhole(d) && (top.IsWhole || !p.isNewOverlay(d)) {
		below.setAction(protocol.Skip)
		return p.makeWhole(d)
	}
	if top.Offer.Format == storage.Raw || d.hasOtherChain {
		return p.makeWhole(d)
	}
	if err := p.decideReadOnly(below); err != nil {
		return fmt.Errorf("%w. With --copy-storage-all the guest would not need it", err)
	}
	// The target's own header may name anything, so the XML says which files were checked.
	if !below[0].IsNetwork() {
		below[0].isElsewhere = below[0].isElsewhere || p.CheckHeader(top) != nil
	}
	return nil
}

func (p *decision) isNewOverlay(d disk) bool {
	top := d.chain[0]
	if top.IsNetwork() || d.hasOtherChain || d.chain[1].Offer.Content != "" || p.CheckHeader(top) != nil {
		return false
	}
	hidesBacking, err := storage.HidesBacking(top.Offer.Layer)
	return err == nil && !hidesBacking
}
