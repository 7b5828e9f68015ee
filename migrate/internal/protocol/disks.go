package protocol

import (
	"handoff/internal/sharing"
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
	Server   string     `json:"server,omitempty"`
	// Layers is the image and its backing files. A network disk has none.
	Layers []LayerOffer `json:"layers,omitempty"`
}

// A LayerOffer describes one file of a disk.
type LayerOffer struct {
	storage.Info
	Owner storage.Owner `json:"owner"`
	Proof storage.Proof `json:"proof"`
	// Evidence is nil from a release without SharingEvidence.
	Evidence *sharing.Evidence `json:"evidence,omitempty"`
	// Unsupported says why the file cannot be copied or compared, if it cannot.
	Unsupported string `json:"obstacle,omitempty"`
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
	// Occupied refuses a block device with data on it. Only the source can confirm whose data
	// that is, so it needs SharingEvidence.
	Occupied Action = "occupied"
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
	// Host is the destination's own name for itself, and comes with Occupied.
	Host string `json:"host,omitempty"`
}

// WholeSectors rounds a disk's size up, as QEMU does for a mirror.
func WholeSectors(size int64) int64 {
	return (size + nbd.SectorSize - 1) / nbd.SectorSize * nbd.SectorSize
}
