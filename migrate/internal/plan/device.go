package plan

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dustin/go-humanize"

	"handoff/internal/devmapper"
	"handoff/internal/owned"
	"handoff/internal/sharing"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// checkDevice is for a mirror into a block device, which is always filled in place.
func (p *decision) checkDevice(d disk) error {
	top := d.chain[0]
	if _, err := p.checkUnused(top); err != nil {
		return err
	}
	if user := owned.DeviceUser(top.Path); user != "" {
		return fmt.Errorf("is in use by %s; give the disk another path with --xml", user)
	}
	device, err := p.Tracker.OpenBeneath(top.Path, os.O_RDONLY)
	if err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	defer device.Close()
	verdict, isBlank, err := sharing.Reconsider(p.ctx, *top.Verdict, top.Offer.Evidence, device)
	if err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	top.Verdict = &verdict
	slice := top.stated.Slice
	isPlain := top.Offer.Format == storage.Raw && !top.stated.Encrypted && (slice == nil || slice.Offset == 0)
	switch {
	case isBlank && !isPlain && slice == nil:
		return errors.New("is an empty block device, and Handoff cannot make an image in it. " +
			"Make an empty one with qemu-img, as for stock libvirt")
	// An empty device may do, since nothing is written to it until the guest's data shows it to be another.
	case isBlank && isPlain:
		top.Target = BlankDevice
		top.Note = allocationNote(top)
	case verdict.Relation != sharing.Separate:
		return errors.New("holds data, and " + mayBeLiveDisk)
	case isPlain:
		top.Target = UsedDevice
		top.Note = overwriteNote(top)
	default:
		top.Target = Prepared
		top.Note = overwriteNote(top)
		return p.checkDataFile(top)
	}
	return fitDevice(d, device)
}

// allocationNote returns "" unless a thin volume is about to lose its thinness.
func allocationNote(layer *Layer) string {
	if devmapper.ProvisioningOf(layer.Path) != devmapper.ThinUnzeroed {
		return ""
	}
	return fmt.Sprintf("%s at the destination is in a thin pool that does not zero new chunks, "+
		"so the disk's zeroes are written too, and it takes all of its %s from the pool; "+
		"to keep it thin, run `lvchange --zero y` on the pool first",
		layer.Name(), humanize.IBytes(uint64(layer.Offer.Size)))
}

// fitDevice gives the guest only as much of a larger device as its disk has, as libvirt does from 10.0 on.
func fitDevice(d disk, device *os.File) error {
	has, err := device.Seek(0, io.SeekEnd)
	if err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	needs := protocol.WholeSectors(d.chain[0].Offer.Size)
	if has < needs {
		return fmt.Errorf("has %d bytes, and the guest's disk has %d", has, needs)
	}
	if has > needs && d.Slice == nil {
		d.edit().Size = needs
	}
	return nil
}
