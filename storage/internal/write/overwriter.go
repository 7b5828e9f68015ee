package write

import "handoff/storage/internal/extent"

// An Overwriter fills a disk of which nothing is known. It puts off zeroes until Settle, since a
// mirror zeroes the whole disk first, and then writes much of it again.
type Overwriter struct {
	disk Writer
	size int64
	owed extent.Set // of sectors
	// hasSettled means that zeroes are written as they come, so that few are left for the pause.
	hasSettled bool
}

// NewOverwriter wraps the writer of a disk of the given size.
func NewOverwriter(disk Writer, size int64) *Overwriter {
	return &Overwriter{disk: disk, size: size, owed: extent.Set{}}
}

func (o *Overwriter) Write(offset int64, data []byte) error {
	e := extent.Of(offset, data)
	if err := checkSectors(e, o.size); err != nil {
		return err
	}
	o.owed.Remove(extent.Sectors(e))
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
	o.owed.Add(extent.Sectors(e))
	return nil
}

// Settle zeroes what is owed.
func (o *Overwriter) Settle() error {
	for e := range o.owed.Extents(extent.SectorSize) {
		if err := o.disk.Zero(e.Offset, e.Length); err != nil {
			return err
		}
	}
	clear(o.owed)
	o.hasSettled = true
	return nil
}
