// Package qcow2 reads the few fields of an image's header that decide whether qemu-img
// may see it, and those that qemu-img does not show. qemu-img would open, as root, any other
// file that the header names.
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
	// DataFile may be empty even if there is one.
	DataFile string
	// These say where an encrypted image has its LUKS header.
	LUKSOffset, LUKSLength int64
}

// Peek reads a file's header.
func Peek(file io.ReaderAt) Header {
	const magic, dataFileBit, version2Length = "QFI\xfb", 1 << 2, 72
	var fields struct {
		Magic         [4]byte
		Version       uint32
		BackingOffset uint64
		_             [56]byte
		// These are there from version 3 on.
		Incompatible uint64
		_            [20]byte
		Length       uint32
	}
	err := binary.Read(io.NewSectionReader(file, 0, int64(binary.Size(fields))), binary.BigEndian, &fields)
	if err != nil || string(fields.Magic[:]) != magic {
		return Header{}
	}
	if fields.Version < 3 {
		fields.Incompatible, fields.Length = 0, version2Length
	}
	h := Header{IsQCOW2: true, HasBacking: fields.BackingOffset != 0, HasDataFile: fields.Incompatible&dataFileBit != 0}
	h.readExtensions(file, int64(fields.Length))
	return h
}

func (h *Header) readExtensions(file io.ReaderAt, offset int64) {
	const dataFile, encryption, maxLength, alignment = 0x44415441, 0x0537be77, 4096, 8
	const largestCluster = 2 << 20
	in := io.NewSectionReader(file, offset, largestCluster)
	for {
		var extension struct{ Kind, Length uint32 }
		if binary.Read(in, binary.BigEndian, &extension) != nil || extension.Kind == 0 || extension.Length > maxLength {
			return
		}
		data := make([]byte, (extension.Length+alignment-1)/alignment*alignment)
		if _, err := io.ReadFull(in, data); err != nil {
			return
		}
		switch {
		case extension.Kind == dataFile:
			h.DataFile = string(data[:extension.Length])
		case extension.Kind == encryption && len(data) == 16:
			h.LUKSOffset = int64(binary.BigEndian.Uint64(data))
			h.LUKSLength = int64(binary.BigEndian.Uint64(data[8:]))
		}
	}
}
