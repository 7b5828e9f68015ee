// Package qcow2 reads the few fields of an image's header that decide whether qemu-img
// may see it. qemu-img would open, as root, any other file that the header names.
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
}

// Peek reads a file's header.
func Peek(file io.ReaderAt) Header {
	const magic, dataFileBit = "QFI\xfb", 1 << 2
	var fields struct {
		Magic         [4]byte
		Version       uint32
		BackingOffset uint64
		_             [56]byte
		Incompatible  uint64 // From version 3 on.
	}
	err := binary.Read(io.NewSectionReader(file, 0, int64(binary.Size(fields))), binary.BigEndian, &fields)
	if err != nil || string(fields.Magic[:]) != magic {
		return Header{}
	}
	return Header{
		IsQCOW2:     true,
		HasBacking:  fields.BackingOffset != 0,
		HasDataFile: fields.Version >= 3 && fields.Incompatible&dataFileBit != 0,
	}
}
