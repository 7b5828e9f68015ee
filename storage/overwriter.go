package storage

// An Overwriter fills a disk of which nothing is known. It puts off zeroes until Settle, since a
// mirror zeroes the whole disk first, and then writes much of it again.
type Overwriter struct {
	disk Writer
	size int64
	owed bitmap // of sectors
	// hasSettled means that zeroes are written as they come, so that few are left for the pause.
	hasSettled bool
}

// NewOverwriter wraps the writer of a disk of the given size.
func NewOverwriter(disk Writer, size int64) *Overwriter {
	return &Overwriter{disk: disk, size: size, owed: bitmap{}}
}

func (o *Overwriter) Write(offset int64, data []byte) error {
	e := Extent{offset, int64(len(data))}
	if err := e.checkSectors(o.size); err != nil {
		return err
	}
	o.owed.remove(e.touched(sectorSize))
	return o.disk.Write(offset, data)
}

// Zero may take effect only at Settle.
func (o *Overwriter) Zero(offset, length int64) error {
	e := Extent{offset, length}
	if err := e.checkSectors(o.size); err != nil {
		return err
	}
	if o.hasSettled {
		return o.disk.Zero(offset, length)
	}
	o.owed.add(e.touched(sectorSize))
	return nil
}

// Settle zeroes what is owed.
func (o *Overwriter) Settle() error {
	for e := range o.owed.extents(sectorSize) {
		if err := o.disk.Zero(e.Offset, e.Length); err != nil {
			return err
		}
	}
	clear(o.owed)
	o.hasSettled = true
	return nil
}
