package plan

import (
	"errors"
	"fmt"
	"io"
	"os"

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
		return errors.New("is an empty block device, and Handoff cannot make an image in it. Make an empty one with qemu-img, as for stock libvirt")
	// An empty device may do, since nothing is written to it until the guest's data shows it to be another.
	case isBlank && isPlain:
		top.Target = BlankDevice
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
