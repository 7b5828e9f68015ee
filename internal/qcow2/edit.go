package qcow2

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
)

// These are where a header has those fields.
const (
	backingAt   = 8
	autoclearAt = 88
)

var errNoHeader = errors.New("it has no qcow2 header that can be read")

// SetBacking changes the name and the format of an image's backing file, and nothing that the image holds.
func SetBacking(file *os.File, name, format string) error {
	const maxName = 1023
	h, isQCOW2 := readHeader(file)
	if !isQCOW2 || !h.isWhole || int64(h.Length) > h.clusterSize() || h.Length < version2Length {
		return errNoHeader
	}
	cluster := make([]byte, h.Length)
	if _, err := file.ReadAt(cluster, 0); err != nil {
		return err
	}
	extensions := slices.DeleteFunc(h.extensions, func(e extension) bool { return e.kind == backingFormat })
	end := extension{}
	for _, each := range append(extensions, extension{backingFormat, []byte(format)}, end) {
		cluster = each.appendTo(cluster)
	}
	binary.BigEndian.PutUint64(cluster[backingAt:], uint64(len(cluster)))
	binary.BigEndian.PutUint32(cluster[backingAt+8:], uint32(len(name)))
	cluster = append(cluster, name...)
	if len(name) > maxName || int64(len(cluster)) > h.clusterSize() {
		return errors.New("the name of its backing file is too long for its header")
	}
	if _, err := file.WriteAt(cluster, 0); err != nil {
		return err
	}
	return file.Sync()
}

func (e extension) appendTo(header []byte) []byte {
	header = binary.BigEndian.AppendUint32(header, e.kind)
	header = binary.BigEndian.AppendUint32(header, uint32(len(e.data)))
	padded := make([]byte, aligned(int64(len(e.data))))
	copy(padded, e.data)
	return append(header, padded...)
}

// InvalidateBitmaps marks an image as changed by a program that knows no bitmaps, so that QEMU drops
// them all. Their clusters stay in the file, unused.
func InvalidateBitmaps(file *os.File) error {
	h, _ := readHeader(file)
	if !h.hasBitmaps() {
		return nil
	}
	if _, err := file.WriteAt(binary.BigEndian.AppendUint64(nil, h.Autoclear&^bitmapsBit), autoclearAt); err != nil {
		return err
	}
	return file.Sync()
}
