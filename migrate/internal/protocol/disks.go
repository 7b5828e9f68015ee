package protocol

import (
	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/nbd"
	"handoff/storage"
)

// MaxLayers limits the disks and images of one guest.
const MaxLayers = 1024

// A CopyMethod is how a disk's top layer can be copied.
type CopyMethod string

// The methods.
const (
	NotCopied CopyMethod = ""
	// Mirrored means that QEMU copies what the guest sees.
	Mirrored CopyMethod = "mirror"
	// Tracked means that we copy the file.
	Tracked CopyMethod = "tracked"
)

// A DiskOffer describes one of the guest's disks at the source.
type DiskOffer struct {
	Target string `json:"target"`
	// Export is the name under which QEMU mirrors it.
	Export   string     `json:"export,omitempty"`
	Writable bool       `json:"writable,omitempty"`
	Method   CopyMethod `json:"carriage,omitempty"`
	// Server is a network disk's address, if that is the same on any host.
	Server domxml.Address `json:"server,omitempty"`
	// IsState means that it is no disk, but a state file of a guest that is shut off. Target is then its name.
	IsState bool `json:"state,omitempty"`
	// IsStored means that only the plan's StoredXML has it. Target then has a suffix, which tells it from the running
	// guest's disk of that name. It needs WholeDefinitions.
	IsStored bool `json:"stored,omitempty"`
	// IsRefused means that the source has found an obstacle, and asks only for those of the other disks.
	IsRefused bool `json:"refused,omitempty"`
	// Layers is the image and its backing files. Without AnyDisk, a network disk has none.
	Layers []LayerOffer `json:"layers,omitempty"`

	// IsInReplica means that the point which the plan names has all of it, but for what its mirror brings. It needs
	// Replicas.
	IsInReplica bool `json:"in_replica,omitempty"`

	// These need AnyFile.

	// IsMissing means that its image is gone, and that its guest is shut off and may start without it.
	IsMissing bool `json:"missing,omitempty"`
	// PartOf is absent unless it is no disk, but a file that the header of an opaque image names.
	PartOf *Part `json:"part_of,omitempty"`
}

// A Part is a file that holds some of an image, as the extents of a vmdk do.
type Part struct {
	// Target and Depth say which image.
	Target string `json:"target"`
	Depth  int    `json:"depth"`
	// Name is as the image's header has it.
	Name string `json:"name"`
}

// IsManagedSave reports whether it is the memory of a guest that `virsh managedsave` has stopped.
func (d DiskOffer) IsManagedSave() bool { return d.IsState && d.Target == domxml.ManagedSave }

// IsNVRAM reports whether it is the firmware's variables of a guest that is shut off.
func (d DiskOffer) IsNVRAM() bool { return d.IsState && d.Target == domxml.NVRAMFile }

// A LayerOffer describes one file of a disk.
type LayerOffer struct {
	storage.Info
	Owner storage.Owner `json:"owner"`
	// Directories are those above it, from its own outwards. Earlier releases list none.
	Directories []storage.Directory `json:"directories,omitempty"`
	Proof       storage.Proof       `json:"proof"`
	// Evidence is nil from a release without SharingEvidence.
	Evidence *sharing.Evidence `json:"evidence,omitempty"`
	// Unsupported says why only QEMU can read what the guest sees in it, if that is so.
	Unsupported string `json:"obstacle,omitempty"`

	// The others need AnyDisk.

	// Address stands in place of a path, for a network disk.
	Address domxml.Address `json:"address,omitempty"`
	// LUKS is the digest of its LUKS header, if only encryption makes it unsupported.
	LUKS string `json:"luks,omitempty"`
	// DataFile is a mirrored image's external data file.
	DataFile *LayerOffer `json:"data_file,omitempty"`
	// Content is named once the source knows that the destination's file of that name may differ.
	Content storage.ContentID `json:"content,omitempty"`

	// IsOpaque means that it is unsupported, and can go byte for byte since no QEMU has it open. It needs AnyFile.
	IsOpaque bool `json:"opaque,omitempty"`
	// History is the digest of the bitmaps and internal snapshots of a read-only image that has any.
	// It needs ImageHistory.
	History    string `json:"history,omitempty"`
	HasBitmaps bool   `json:"bitmaps,omitempty"`
}

// A PresendFile is as much of a LayerOffer as sending ahead needs.
type PresendFile struct {
	storage.Layer
	Proof    storage.Proof     `json:"proof"`
	Evidence *sharing.Evidence `json:"evidence,omitempty"`
	Writable bool              `json:"writable,omitempty"`
}

// An Action is what happens to one layer.
type Action string

// The actions.
const (
	// Share leaves alone storage that both hosts see.
	Share Action = "shared"
	// Compare is for a file that the destination has, which must have the source's content.
	Compare Action = "present"
	// Skip means that there is nothing to do or to check.
	Skip Action = "unused"
	// Mirror has QEMU copy the disk.
	Mirror Action = "mirror"
	// CopyFile sends the file byte for byte.
	CopyFile Action = "file"
	// Refuse comes with an obstacle, and needs AnyDisk.
	Refuse Action = "refused"
)

// Writes reports whether the destination fills the layer.
func (a Action) Writes() bool { return a == Mirror || a == CopyFile }

// A LayerPlan is the destination's decision on one layer.
type LayerPlan struct {
	Action Action `json:"way"`
	// Path is where the layer is at the destination.
	Path string `json:"path,omitempty"`
	// Content comes with Compare.
	Content storage.ContentID `json:"content,omitempty"`
	// Verdict is nil from a release without SharingEvidence.
	Verdict *sharing.Verdict `json:"verdict,omitempty"`
	// Backfill has the source send what a mirror's backing files show, ahead of the mirror. It needs AnyDisk.
	Backfill bool `json:"backfill,omitempty"`
	// IsFromReplica comes with Mirror or Skip, for the top of a disk that is in the replica.
	IsFromReplica bool `json:"from_replica,omitempty"`
	// Note is for the operator.
	Note string `json:"note,omitempty"`
}

// WholeSectors rounds a disk's size up, as QEMU does for a mirror.
func WholeSectors(size int64) int64 {
	return (size + nbd.SectorSize - 1) / nbd.SectorSize * nbd.SectorSize
}
