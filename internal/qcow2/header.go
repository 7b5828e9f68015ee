// Package qcow2 reads the few fields of an image's header that decide whether qemu-img
// may see it, and those that qemu-img does not show. qemu-img would open, as root, any other
// file that the header names. It also makes the changes to a header for which qemu-img wants the image's key.
package qcow2

import (
	"encoding/binary"
	"io"
)

// A Header is zero for a file that does not begin like a qcow2 image.
type Header struct {
	IsQCOW2     bool
	HasBacking  bool
	HasDataFile bool
	// HasBitmaps means that it stores dirty bitmaps, as libvirt's checkpoints are.
	HasBitmaps bool
	// DataFile may be empty even if there is one.
	DataFile string
	// These say where an encrypted image has its LUKS header.
	LUKSOffset, LUKSLength int64
}

// fields are a header as QEMU's docs/interop/qcow2 lays it out.
type fields struct {
	Magic           [4]byte
	Version         uint32
	BackingOffset   uint64
	BackingLength   uint32
	ClusterBits     uint32
	_               [36]byte
	Snapshots       uint32
	SnapshotsOffset uint64
	// These are there from version 3 on.
	Incompatible uint64
	_            uint64
	Autoclear    uint64
	_            uint32
	Length       uint32
}

const (
	dataFileBit = 1 << 2 // of Incompatible
	bitmapsBit  = 1 << 0 // of Autoclear

	version2Length = 72
	maxClusterBits = 21
	alignment      = 8
)

// The kinds of extension.
const (
	backingFormat = 0xe2792aca
	bitmaps       = 0x23852875
	dataFile      = 0x44415441
	encryption    = 0x0537be77
)

type extension struct {
	kind uint32
	data []byte
}

// A header is all that an image's first cluster holds, but for its backing file's name.
type header struct {
	fields
	extensions []extension
	// isWhole means that the last extension was reached.
	isWhole bool
}

// Peek reads a file's header.
func Peek(file io.ReaderAt) Header {
	h, isQCOW2 := readHeader(file)
	if !isQCOW2 {
		return Header{}
	}
	peeked := Header{
		IsQCOW2: true, HasBacking: h.BackingOffset != 0, HasDataFile: h.Incompatible&dataFileBit != 0,
		HasBitmaps: h.hasBitmaps(), DataFile: string(h.extension(dataFile)),
	}
	if data := h.extension(encryption); len(data) == 16 {
		peeked.LUKSOffset = int64(binary.BigEndian.Uint64(data))
		peeked.LUKSLength = int64(binary.BigEndian.Uint64(data[8:]))
	}
	return peeked
}

// ClusterSize returns 0 for a file that does not begin like a qcow2 image.
func ClusterSize(file io.ReaderAt) int64 {
	h, isQCOW2 := readHeader(file)
	if !isQCOW2 {
		return 0
	}
	return h.clusterSize()
}

func readHeader(file io.ReaderAt) (h header, isQCOW2 bool) {
	const magic = "QFI\xfb"
	err := binary.Read(io.NewSectionReader(file, 0, int64(binary.Size(h.fields))), binary.BigEndian, &h.fields)
	if err != nil || string(h.Magic[:]) != magic {
		return header{}, false
	}
	if h.Version < 3 {
		h.Incompatible, h.Autoclear, h.Length = 0, 0, version2Length
	}
	h.readExtensions(file)
	return h, true
}

func (h *header) readExtensions(file io.ReaderAt) {
	const maxLength = 4096
	in := io.NewSectionReader(file, int64(h.Length), 1<<maxClusterBits)
	for {
		var next struct{ Kind, Length uint32 }
		if binary.Read(in, binary.BigEndian, &next) != nil || next.Length > maxLength {
			return
		}
		if next.Kind == 0 {
			h.isWhole = true
			return
		}
		data := make([]byte, aligned(int64(next.Length)))
		if _, err := io.ReadFull(in, data); err != nil {
			return
		}
		h.extensions = append(h.extensions, extension{next.Kind, data[:next.Length]})
	}
}

func aligned(length int64) int64 { return (length + alignment - 1) / alignment * alignment }

// extension returns the last of a kind, as QEMU takes it, or nil.
func (h *header) extension(kind uint32) (data []byte) {
	for _, each := range h.extensions {
		if each.kind == kind {
			data = each.data
		}
	}
	return data
}

func (h *header) hasBitmaps() bool { return h.Autoclear&bitmapsBit != 0 && h.extension(bitmaps) != nil }

func (h *header) clusterSize() int64 { return 1 << min(h.ClusterBits, maxClusterBits) }
