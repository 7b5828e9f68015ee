package write

import (
	"bytes"
	"fmt"

	"handoff/reduce"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
)

// A Writer changes a disk.
type Writer interface {
	Write(offset int64, data []byte) error
	Zero(offset, length int64) error
}

// Thin fills a new image without allocating what it already reads as: zeroes, or
// the content of its backing file. A mirror writes all of that too.
type Thin struct {
	disk    Writer
	size    int64
	backing *image.Image // nil for none
	scratch []byte

	// Sets of sectors.
	written extent.Set
	backed  extent.Set // where the backing file may have data
	// pendingZeroes has been zeroed but still shows the backing file. That is put off because a mirror may zero
	// the whole disk first, and then write most of the backing file's content again.
	pendingZeroes extent.Set
}

// NewThin wraps the writer of a new image of the given size.
func NewThin(disk Writer, size int64, backing *image.Image) *Thin {
	t := &Thin{
		disk: disk, size: size, backing: backing,
		written: extent.Set{}, backed: extent.Set{}, pendingZeroes: extent.Set{},
	}
	if backing != nil {
		for e := range backing.Data() {
			t.backed.Add(extent.Sectors(e))
		}
	}
	return t
}

func checkSectors(e extent.Extent, size int64) error {
	if e.Offset%extent.SectorSize != 0 || e.Length%extent.SectorSize != 0 || e.End() > size {
		return fmt.Errorf("%d bytes at %d are not whole sectors of a disk of %d bytes", e.Length, e.Offset, size)
	}
	return nil
}

func (t *Thin) Write(offset int64, data []byte) error {
	e := extent.Of(offset, data)
	if err := checkSectors(e, t.size); err != nil {
		return err
	}
	t.pendingZeroes.Remove(extent.Sectors(e))
	if !t.backed.HasAny(extent.Sectors(e)) {
		return t.put(offset, data)
	}
	t.scratch = append(t.scratch[:0], data...)
	if err := t.backing.Read(offset, t.scratch); err != nil {
		return err
	}
	from := 0 // The data before this has been written, or left out.
	for at, next := 0, 0; at < len(data); at = next {
		next = min(len(data), at+blockSize-int(offset+int64(at))%blockSize)
		piece := extent.Of(offset+int64(at), data[at:next])
		if t.written.HasAny(extent.Sectors(piece)) ||
			!bytes.Equal(data[at:next], t.scratch[at:next]) {
			continue
		}
		if err := t.put(offset+int64(from), data[from:at]); err != nil {
			return err
		}
		from = next
	}
	return t.put(offset+int64(from), data[from:])
}

func (t *Thin) put(offset int64, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	t.written.Add(extent.Sectors(extent.Of(offset, data)))
	return t.disk.Write(offset, data)
}

// Zero takes full effect only at Settle.
func (t *Thin) Zero(offset, length int64) error {
	e := extent.Extent{Offset: offset, Length: length}
	if err := checkSectors(e, t.size); err != nil {
		return err
	}
	for first, end := range t.backed.Runs(extent.Sectors(e)) {
		t.pendingZeroes.Add(first, end)
	}
	for first, end := range t.written.Runs(extent.Sectors(e)) {
		t.pendingZeroes.Remove(first, end)
		if err := t.disk.Zero(first*extent.SectorSize, (end-first)*extent.SectorSize); err != nil {
			return err
		}
	}
	return nil
}

// Settle writes the zeroes that were put off, where the backing file has anything else.
func (t *Thin) Settle() error {
	if t.backing == nil {
		return nil
	}
	showing := extent.Set{}
	err := t.backing.Scan(t.pendingZeroes.Extents(extent.SectorSize), func(offset int64, data []byte) error {
		for at := 0; at < len(data); at += blockSize {
			if piece := data[at:min(len(data), at+blockSize)]; !reduce.IsZero(piece) {
				showing.Add(extent.Sectors(extent.Of(offset+int64(at), piece)))
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for e := range showing.Extents(extent.SectorSize) {
		t.written.Add(extent.Sectors(e))
		if err := t.disk.Zero(e.Offset, e.Length); err != nil {
			return err
		}
	}
	clear(t.pendingZeroes)
	return nil
}
