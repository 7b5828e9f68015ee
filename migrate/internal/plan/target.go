package plan

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

const inTheWay = "is in the way: it holds data, and is not known as an older copy of this disk. " +
	"Give the disk another path with --xml, or find out at the destination whose file that is"

// chooseMirrorTarget makes a new image where it can, and otherwise has QEMU fill what is there.
func (p *decision) chooseMirrorTarget(d disk) error {
	top := d.chain[0]
	if top.Offer.Snapshots > 0 {
		return errors.New("has internal snapshots, which a storage copy would lose. " +
			"To keep them, run `handoff track`, restart the guest and migrate with --unsafe in place of the copy")
	}
	if top.Offer.Unsupported != "" && !p.Extensions.Has(protocol.AnyDisk) {
		return fmt.Errorf("cannot be carried from the source's release of Handoff: %s", top.Offer.Unsupported)
	}
	if !top.stated.Encrypted {
		top.Offer.LUKS = ""
	}
	if storage.IsDevice(top.Path) {
		return p.checkDevice(d)
	}
	reason := p.whyNotMade(d)
	switch {
	case reason == "":
		return p.checkNewImage(top)
	case top.isAbsent:
		return fmt.Errorf("does not exist, and Handoff cannot make it, since %s. "+
			"Make an empty one there, as for stock libvirt", reason)
	}
	return p.checkPrepared(top)
}

// whyNotMade returns "" if we can make a mirror's target.
func (p *decision) whyNotMade(d disk) string {
	top := d.chain[0]
	format, slice := top.Offer.Format, top.stated.Slice
	switch {
	case top.IsNetwork():
		return "it is a network disk"
	case strings.HasPrefix(top.Path, "/dev/"):
		return "it is a block device"
	case format != storage.Raw && format != storage.QCOW2:
		return "its format is " + string(format)
	case top.stated.HasDataFile || dataFileOf(p.Tracker, top.Offer.Layer) != "":
		return "it has an external data file"
	case slice != nil && (!top.isAbsent || format != storage.Raw || slice.Offset > 0):
		return "it is a slice of a file"
	case top.stated.Encrypted && !p.canBeEncrypted(top):
		return "it is encrypted otherwise than at the source"
	case len(d.chain) > 1 && d.chain[1].IsNetwork() && !p.guest.FullCopy:
		return "its backing file is a network disk"
	case errors.Is(unix.Access(filepath.Dir(top.Path), unix.W_OK), unix.EACCES):
		return "root may not write to its directory"
	}
	return ""
}

// canBeEncrypted is false where an operator has made an image with a header of its own, since
// this host's secret may open only that.
func (p *decision) canBeEncrypted(top *Layer) bool {
	own := digestOfLUKS(p.Tracker, top.Offer.Layer)
	return top.Offer.LUKS != "" && top.Offer.Format == top.sourceFormat && (own == "" || own == top.Offer.LUKS)
}

// checkNewImage makes sure that what is in a new image's place may be replaced.
func (p *decision) checkNewImage(layer *Layer) error {
	isOwnDisk, err := p.checkUnused(layer)
	if err != nil || layer.isAbsent {
		return err
	}
	if layer.Verdict.Relation == sharing.Unknown {
		return errors.New(mayBeLiveDisk)
	}
	isEmpty, err := p.isEmpty(layer)
	switch {
	case err != nil:
		return fmt.Errorf("cannot be read: %w", err)
	case isEmpty:
		layer.Offer.Owner, err = storage.OwnerOf(layer.Path)
		return err
	case p.LeftDisks.LeftBy(p.guest.Definition.UUID, layer.Path):
		return nil
	case isOwnDisk || isLikeTheDisk(layer):
		layer.KeepOld = true
		layer.Note = fmt.Sprintf("the file that is at %s at the destination holds data, "+
			"and is kept beside it as *.before-handoff-*", layer.Offer.Path)
		return nil
	}
	return errors.New(inTheWay)
}

// isLikeTheDisk reports whether stock libvirt would write over a file.
func isLikeTheDisk(layer *Layer) bool {
	info, err := storage.Inspect(layer.Offer.Layer)
	isImage := err == nil || errors.Is(err, storage.ErrEncrypted)
	if layer.Offer.LUKS != "" && layer.Offer.Format == storage.Raw {
		return isImage && info.FileSize == layer.Offer.FileSize
	}
	return isImage && layer.Action == protocol.Mirror &&
		protocol.WholeSectors(info.Size) == protocol.WholeSectors(layer.Offer.Size)
}

func overwriteNote(layer *Layer) string {
	return fmt.Sprintf("%s at the destination is filled in place, "+
		"so what it holds now is lost, even if the handoff fails", layer.Name())
}

// checkPrepared is for a file or a network disk that QEMU fills in place.
func (p *decision) checkPrepared(layer *Layer) error {
	layer.Target = Prepared
	layer.Note = overwriteNote(layer)
	isOwnDisk, err := p.checkUnused(layer)
	switch {
	case err != nil || layer.IsNetwork():
		return err // Nothing is written to a network disk until the guest's data shows it to be another.
	case layer.Verdict.Relation != sharing.Separate:
		return errors.New(mayBeLiveDisk)
	}
	if err := p.checkDataFile(layer); err != nil {
		return err
	}
	// What a slice or an encrypted image holds is for QEMU to judge: it opens only one that fits.
	if isOwnDisk || layer.stated.Slice != nil || layer.stated.Encrypted ||
		p.LeftDisks.LeftBy(p.guest.Definition.UUID, layer.Path) {
		return nil
	}
	if holdsData, _ := storage.HoldsData(layer.Offer.Layer); holdsData { // If qemu-img cannot read it, QEMU says why.
		return errors.New(inTheWay)
	}
	return nil
}

func (p *decision) checkDataFile(layer *Layer) error {
	name := dataFileOf(p.Tracker, layer.Offer.Layer)
	if name == "" {
		return nil
	}
	path, err := p.Confine(name)
	if err != nil {
		return fmt.Errorf("has a data file that is refused: %w", err)
	}
	source := layer.Offer
	if source.DataFile != nil {
		source = *source.DataFile
	}
	verdict, _, err := p.relate(source, path, p.isDeclaredShared(name))
	if err != nil {
		return fmt.Errorf("has a data file that cannot be read: %w", err)
	}
	if verdict.Relation != sharing.Separate {
		return fmt.Errorf("has the data file %s, which %s", name, mayBeLiveDisk)
	}
	return nil
}

// checkUnused also reports whether the guest's own definition on this host has the layer as a disk.
func (p *decision) checkUnused(layer *Layer) (isOwnDisk bool, err error) {
	user, isOwnDisk := p.findUser(layer)
	if user != "" {
		return false, fmt.Errorf("is in use by %s; give the disk another path with --xml", user)
	}
	return isOwnDisk, nil
}

func (p *decision) findUser(layer *Layer) (user string, isOwnDisk bool) {
	isLayer := func(source domxml.Source) bool {
		if layer.IsNetwork() {
			return source.Address == layer.stated.Address || source.Address.IsSameOnAnyHost(layer.stated.Address)
		}
		return source.Path != "" && storage.SameFile(source.Path, layer.Path)
	}
	// A live migration would write over the guest's own state files, whoever left them here.
	isOwnDisk = layer.Disk.IsState
	for _, neighbour := range p.guest.Neighbours {
		isState := func(path string) bool { return isLayer(domxml.Source{Path: path}) }
		isGuest := neighbour.UUID == p.guest.Definition.UUID
		if layer.Disk.IsState && !isGuest && slices.ContainsFunc(neighbour.StatePaths, isState) {
			user = fmt.Sprintf("domain %q", neighbour.Name)
		}
		for _, disk := range neighbour.Disks {
			depth := slices.IndexFunc(filesOf(disk, !layer.isAbsent), isLayer)
			if depth == 0 && isGuest {
				isOwnDisk = true
			} else if depth >= 0 {
				user = fmt.Sprintf("domain %q", neighbour.Name)
			}
		}
	}
	if user == "" && storage.InUse(layer.Path) {
		user = "a running QEMU"
	}
	return user, isOwnDisk
}

// filesOf lists a disk's files, top first. A stopped domain's XML may leave out backing
// files, so with readHeaders it looks in the images.
func filesOf(disk domxml.Disk, readHeaders bool) []domxml.Source {
	files := disk.Chain()
	last := files[len(files)-1]
	if readHeaders && !disk.ChainEnds && last.Path != "" && last.Format == string(storage.QCOW2) {
		// A chain that cannot be read names no further files.
		chain, _ := storage.InspectChain(storage.Layer{Path: last.Path, Format: storage.QCOW2})
		for _, info := range chain {
			files = append(files, domxml.Source{Path: info.Path})
		}
	}
	return files
}
