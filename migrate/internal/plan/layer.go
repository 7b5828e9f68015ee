package plan

import (
	"slices"

	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// A Layer is one file of one of the guest's disks, as it will be here.
type Layer struct {
	protocol.LayerPlan
	// Offer has this host's path, format and backing file, but the source's sizes.
	Offer protocol.LayerOffer
	Disk  *protocol.DiskOffer
	IsTop bool
	// KeepOld is set where the file in the way is only probably an older copy.
	KeepOld bool
	// Unchanged reports whether its place is still as the plan found it.
	Unchanged func() bool
	// Edit is nil unless the domain's XML must change. Only a top layer has one.
	Edit *domxml.DiskEdit

	// These are a mirror's.
	Target Target
	// IsWhole means that all of the disk comes, and not only what its top layer holds.
	IsWhole bool
	// HasOpaqueBacking means that we cannot read what shows through the new image.
	HasOpaqueBacking bool
	// Identity is this host's device's or network disk's.
	Identity sharing.Identity

	// Replica is nil unless the layer is that one's base. Its overlay is then at OverlayPath.
	Replica     *store.Disk
	OverlayPath string

	// stated is what the domain's XML for this host says of it, as far as that goes.
	stated       domxml.Source
	sourceFormat storage.Format
	isAbsent     bool
	// isElsewhere means that it has another path than the domain's XML or its overlay's header says.
	isElsewhere bool
	// isRenamed means that the XML leaves it out, and that a map gives it another path than at the source.
	isRenamed bool
}

// A Target is what a mirror is written to.
type Target int

// The targets.
const (
	// NewImage is a file that Handoff makes.
	NewImage Target = iota
	// BlankDevice and UsedDevice are raw block devices, with only zeroes and with old data.
	BlankDevice
	UsedDevice
	// Prepared is anything that only QEMU can write, and that an operator has made.
	Prepared
	// OverReplica is a new overlay over the replica's newest point.
	OverReplica
)

// IsWritable reports whether the guest writes to the layer.
func (l *Layer) IsWritable() bool { return l.IsTop && l.Disk.Writable }

// IsDrafted reports whether a storage.Replacement puts the layer in place.
func (l *Layer) IsDrafted() bool { return l.Action.Writes() && l.Target != Prepared || l.IsFromReplica }

// IsNetwork reports whether the layer is neither a file nor a device on this host.
func (l *Layer) IsNetwork() bool { return l.Offer.Path == "" }

// Name is what messages call the layer.
func (l *Layer) Name() string {
	if l.IsNetwork() {
		return string(l.stated.Address)
	}
	return l.Offer.Path
}

// MayBeLive reports whether the layer is an empty device that nothing has shown to be
// separate from the guest's own. It may be opened, but not written.
func (l *Layer) MayBeLive() bool {
	source := l.Offer.Evidence
	return l.Verdict.Relation == sharing.Unknown && source != nil && source.IsBlank && !source.IsLocal
}

// IsKnownSeparate reports whether a device cannot be the guest's own disk.
func (l *Layer) IsKnownSeparate() bool {
	source := l.Offer.Evidence
	return l.Verdict.Relation == sharing.Separate || source != nil && source.IsLocal
}

// canBeCopied reports whether we can make an empty image for QEMU to open, until the layer's bytes have come.
func (l *Layer) canBeCopied() bool {
	isKnown := l.Offer.Unsupported == "" || l.Offer.LUKS != "" || l.Offer.IsOpaque
	return !l.IsNetwork() && l.Offer.Format == l.sourceFormat && isKnown
}

// keepsSourcesHeader reports whether the layer's file here may go on naming the source's path for its backing file.
func (l *Layer) keepsSourcesHeader() bool {
	return l.Action == protocol.Share || l.Action == protocol.Compare || l.Offer.IsOpaque
}

// A chain is a disk's layers, or its last few, top first.
type chain []*Layer

// isReadable reports whether the source can read what the guest sees through these layers.
func (c chain) isReadable() bool {
	return !slices.ContainsFunc(c, func(l *Layer) bool { return l.Offer.Unsupported != "" })
}

func (c chain) setAction(action protocol.Action) {
	for _, layer := range c {
		layer.Action = action
	}
}
