package write

import "handoff/storage/internal/extent"

// An Overwriter fills a disk of which nothing is known. It puts off zeroes until Settle, since a
// mirror zeroes the whole disk first, and then writes much of it again.
type Overwriter struct {
	disk          Writer
	size          int64
	pendingZeroes extent.Set // of sectors
	// hasSettled means that zeroes are written as they come, so that few are left for the pause.
	hasSettled bool
}

// NewOverwriter wraps the writer of a disk of the given size.
func NewOverwriter(disk Writer, size int64) *Overwriter {
	return &Overwriter{disk: disk, size: size, pendingZeroes: extent.Set{}}
}

func (o *Overwriter) Write(offset int64, data []byte) error {
	e := extent.Of(offset, data)
	if err := checkSectors(e, o.size); err != nil {
		return err
	}
	o.pendingZeroes.Remove(extent.Sectors(e))
	return o.disk.Write(offset, data)
}

// Zero may take effect only at Settle.
func (o *Overwriter) Zero(offset, length int64) error {
	e := extent.Extent{Offset: offset, Length: length}
	if err := checkSectors(e, o.size); err != nil {
		return err
	}
	if o.hasSettled {
		return o.disk.Zero(offset, length)
	}
	o.pendingZeroes.Add(extent.Sectors(e))
	return nil
}

// Settle writes the zeroes that were put off.
func (o *Overwriter) Settle() error {
	for e := range o.pendingZeroes.Extents(extent.SectorSize) {
		if err := o.disk.Zero(e.Offset, e.Length); err != nil {
			return err
		}
	}
	clear(o.pendingZeroes)
	o.hasSettled = true
	return nil
}
