package storage

import (
	"bytes"
	"fmt"

	"handoff/reduce"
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
	backing *Image // nil for none
	scratch []byte

	// Sets of sectors.
	written bitmap
	backed  bitmap // where the backing file may have data
	// owed is zeroed but still shows the backing file. A mirror may zero the whole
	// disk first, and then write most of the backing file's content again.
	owed bitmap
}

// NewThin wraps the writer of a new image of the given size.
func NewThin(disk Writer, size int64, backing *Image) *Thin {
	t := &Thin{disk: disk, size: size, backing: backing, written: bitmap{}, backed: bitmap{}, owed: bitmap{}}
	if backing != nil {
		for e := range backing.Data() {
			t.backed.add(e.touched(sectorSize))
		}
	}
	return t
}

func (e Extent) checkSectors(size int64) error {
	if e.Offset%sectorSize != 0 || e.Length%sectorSize != 0 || e.End() > size {
		return fmt.Errorf("%d bytes at %d are not whole sectors of a disk of %d bytes", e.Length, e.Offset, size)
	}
	return nil
}

func (t *Thin) Write(offset int64, data []byte) error {
	e := Extent{offset, int64(len(data))}
	if err := e.checkSectors(t.size); err != nil {
		return err
	}
	t.owed.remove(e.touched(sectorSize))
	if !t.backed.hasAny(e.touched(sectorSize)) {
		return t.put(offset, data)
	}
	t.scratch = append(t.scratch[:0], data...)
	if err := t.backing.Read(offset, t.scratch); err != nil {
		return err
	}
	from := 0 // of what must be written and is not yet
	for at, next := 0, 0; at < len(data); at = next {
		next = min(len(data), at+blockSize-int(offset+int64(at))%blockSize)
		piece := Extent{offset + int64(at), int64(next - at)}
		if t.written.hasAny(piece.touched(sectorSize)) ||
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
	t.written.add(Extent{offset, int64(len(data))}.touched(sectorSize))
	return t.disk.Write(offset, data)
}

// Zero takes full effect only at Settle.
func (t *Thin) Zero(offset, length int64) error {
	e := Extent{offset, length}
	if err := e.checkSectors(t.size); err != nil {
		return err
	}
	for first, end := range t.backed.runs(e.touched(sectorSize)) {
		t.owed.add(first, end)
	}
	for first, end := range t.written.runs(e.touched(sectorSize)) {
		t.owed.remove(first, end)
		if err := t.disk.Zero(first*sectorSize, (end-first)*sectorSize); err != nil {
			return err
		}
	}
	return nil
}

// Settle zeroes what is owed.
func (t *Thin) Settle() error {
	if t.backing == nil {
		return nil
	}
	showing := bitmap{}
	err := t.backing.Scan(t.owed.extents(sectorSize), func(offset int64, data []byte) error {
		for at := 0; at < len(data); at += blockSize {
			if piece := data[at:min(len(data), at+blockSize)]; !reduce.IsZero(piece) {
				showing.add(Extent{offset + int64(at), int64(len(piece))}.touched(sectorSize))
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for e := range showing.extents(sectorSize) {
		t.written.add(e.touched(sectorSize))
		if err := t.disk.Zero(e.Offset, e.Length); err != nil {
			return err
		}
	}
	clear(t.owed)
	return nil
}
