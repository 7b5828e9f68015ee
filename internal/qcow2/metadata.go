package qcow2

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"
)

// These limits are QEMU's own.
const (
	maxBitmaps     = 65535
	maxSnapshots   = 65536
	maxBitmapBytes = 512 << 20
)

var errDamagedTables = errors.New("its bitmaps or internal snapshots are damaged")

// DigestMetadata hashes what an image holds and its guest does not see: its bitmaps and its internal snapshots.
// It returns "" for an image with neither.
func DigestMetadata(file io.ReaderAt) (string, error) {
	h, _ := readHeader(file)
	if !h.hasBitmaps() && h.Snapshots == 0 {
		return "", nil
	}
	digest := sha256.New()
	if err := h.hashSnapshots(digest, file); err != nil {
		return "", err
	}
	if err := h.hashBitmaps(digest, file); err != nil {
		return "", err
	}
	return fmt.Sprintf("%x", digest.Sum(nil)), nil
}

func readerAt(file io.ReaderAt, offset uint64) io.Reader {
	return bufio.NewReader(io.NewSectionReader(file, int64(offset&math.MaxInt64), math.MaxInt64))
}

// hashSnapshots knows a snapshot by its name, and by the nanosecond in which it was taken.
func (h *header) hashSnapshots(digest hash.Hash, file io.ReaderAt) error {
	if h.Snapshots > maxSnapshots {
		return errDamagedTables
	}
	table := readerAt(file, h.SnapshotsOffset)
	for range h.Snapshots {
		var entry struct {
			_                    [12]byte
			IDLength, NameLength uint16
			Seconds, Nanoseconds uint32
			_                    [12]byte
			ExtraLength          uint32
		}
		if err := binary.Read(table, binary.BigEndian, &entry); err != nil {
			return errDamagedTables
		}
		name, err := readName(table, int64(entry.ExtraLength), int64(entry.IDLength)+int64(entry.NameLength))
		if err != nil {
			return err
		}
		fmt.Fprintf(digest, "snapshot %q %d.%09d\n", name, entry.Seconds, entry.Nanoseconds)
	}
	return nil
}

// readName reads the rest of a table's entry: data that is of no interest, a name, and padding.
func readName(table io.Reader, extraLength, nameLength int64) ([]byte, error) {
	const maxExtra = 1024
	if extraLength > maxExtra {
		return nil, errDamagedTables
	}
	rest := make([]byte, aligned(extraLength+nameLength))
	// A file may end without the padding of its last entry.
	if n, _ := io.ReadFull(table, rest); int64(n) < extraLength+nameLength {
		return nil, errDamagedTables
	}
	return rest[extraLength:][:nameLength], nil
}

// A bitmap is an entry in an image's directory of them.
type bitmap struct {
	TableOffset     uint64
	TableEntries    uint32
	Flags           uint32
	_               uint8
	GranularityBits uint8
	NameLength      uint16
	ExtraLength     uint32
}

func (h *header) eachBitmap(file io.ReaderAt, visit func(name string, entry bitmap) error) error {
	if !h.hasBitmaps() {
		return nil
	}
	var where struct {
		Count  uint32
		_      [12]byte
		Offset uint64
	}
	if _, err := binary.Decode(h.extension(bitmaps), binary.BigEndian, &where); err != nil || where.Count > maxBitmaps {
		return errDamagedTables
	}
	directory := readerAt(file, where.Offset)
	for range where.Count {
		var entry bitmap
		if err := binary.Read(directory, binary.BigEndian, &entry); err != nil {
			return errDamagedTables
		}
		name, err := readName(directory, int64(entry.ExtraLength), int64(entry.NameLength))
		if err != nil {
			return err
		}
		if err := visit(string(name), entry); err != nil {
			return err
		}
	}
	return nil
}

// Bitmaps returns the names of the bitmaps that an image stores.
func Bitmaps(file io.ReaderAt) (names []string, err error) {
	h, _ := readHeader(file)
	err = h.eachBitmap(file, func(name string, _ bitmap) error {
		names = append(names, name)
		return nil
	})
	return names, err
}

func (h *header) hashBitmaps(digest hash.Hash, file io.ReaderAt) error {
	const offsetMask, allOnes = 1<<56 - 1<<9, 1
	return h.eachBitmap(file, func(name string, entry bitmap) error {
		fmt.Fprintf(digest, "bitmap %q %d %d\n", name, entry.Flags, entry.GranularityBits)
		if int64(entry.TableEntries) > maxBitmapBytes/h.clusterSize() {
			return errDamagedTables
		}
		table := make([]uint64, entry.TableEntries)
		if err := binary.Read(readerAt(file, entry.TableOffset), binary.BigEndian, table); err != nil {
			return errDamagedTables
		}
		for _, cluster := range table {
			offset := int64(cluster & offsetMask)
			if offset == 0 {
				fmt.Fprintln(digest, cluster&allOnes)
			} else if _, err := io.Copy(digest, io.NewSectionReader(file, offset, h.clusterSize())); err != nil {
				return err
			}
		}
		return nil
	})
}
