package storage

import (
	"context"
	"iter"

	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
)

type (
	// An Extent is a range of bytes.
	Extent = extent.Extent
	// A Format is how an image stores a disk.
	Format = image.Format
	// A Layer is one file of a backing chain.
	Layer = image.Layer
	// Info is what an image's header says.
	Info = image.Info
	// An Image reads a disk as its guest would, through any backing files.
	Image = image.Image
	// A Key opens a chain of images that Handoff has made. That of a chain which is not encrypted is "".
	Key = image.Key
	// A Grid lists the partitions that do not start on a multiple of 4 KiB.
	Grid = image.Grid
)

// The formats that Handoff can read and create.
const (
	Raw   = image.Raw
	QCOW2 = image.QCOW2
)

const (
	// MaxDiskSize is the most that an index or a dirty map covers.
	MaxDiskSize = extent.MaxDiskSize
	// MaxChain limits an image and its backing files.
	MaxChain = image.MaxChain
)

// ErrEncrypted comes with all that an encrypted image's header says in the clear.
var ErrEncrypted = image.ErrEncrypted

// ErrCorrupt means that QEMU cannot open an image, or finds faults in its tables.
var ErrCorrupt = image.ErrCorrupt

// LengthOf returns how many bytes some extents have in all.
func LengthOf(extents iter.Seq[Extent]) (bytes int64) {
	for e := range extents {
		bytes += e.Length
	}
	return bytes
}

// DataIn returns about how much of a file or a device is not holes, or 0 if it cannot be opened.
func DataIn(path string) int64 {
	info, _ := Inspect(Layer{Path: path, Format: Raw})
	if IsDevice(path) {
		return info.Size
	}
	return info.Allocated
}

// Inspect reads an image's header, even while a guest uses it. An empty format is
// guessed, which is safe only for a file that no guest has written.
func Inspect(layer Layer) (Info, error) { return image.Inspect(layer) }

// InspectChain returns an image and its backing files, top first.
func InspectChain(top Layer) ([]Info, error) { return image.InspectChain(top) }

// FilesNamedBy takes an image of any format. qemu-img may open whatever its header names, so
// it is only for the disks of this host's own guests.
func FilesNamedBy(layer Layer) (image.NamedFiles, error) { return image.FilesNamedBy(layer) }

// OpenImage opens a disk for reading. As Raw, it gives any file's own bytes.
func OpenImage(layer Layer) (*Image, error) { return image.Open(layer) }

// ReadGrid reads an MBR or a GPT. A wrong grid costs only deduplication.
func ReadGrid(disk *Image) Grid { return image.ReadGrid(disk) }

// IsEmpty reports whether replacing an image would lose nothing: it is all zeroes,
// or a qcow2 image with no data and no snapshots of its own.
func IsEmpty(path string) (bool, error) { return image.IsEmpty(path) }

// HoldsData reports whether an image of any format has data of its own.
func HoldsData(layer Layer) (bool, error) { return image.HoldsData(layer) }

// HidesBacking reports whether an overlay has data or zeroes of its own, which may hide its backing file's.
func HidesBacking(layer Layer) (bool, error) { return image.HidesBacking(layer) }

// Rebase changes only the name of the backing file in an image's header. It is for an image
// that a QEMU has open, and has yet to use.
func Rebase(layer, backing Layer) error { return image.Rebase(layer, backing) }

// RemoveBitmaps takes all dirty bitmaps out of a qcow2 image that no QEMU has open.
func RemoveBitmaps(path string) error { return image.RemoveBitmaps(path) }

// MergeDown is Key.MergeDown for a chain that is not encrypted.
func MergeDown(ctx context.Context, overlay string, backing Layer, size int64) error {
	return Key("").MergeDown(ctx, overlay, backing, size)
}

// HasBitmaps reports whether a qcow2 image that no QEMU has open has dirty bitmaps.
func HasBitmaps(path string) bool { return image.HasBitmaps(path) }
