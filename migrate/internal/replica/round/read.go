package round

import (
	"fmt"

	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
	"handoff/storage"
)

// A diskPass is how far a pass has come on one disk. It takes the changes below compareStart, and then compares the
// rest.
type diskPass struct {
	protocol.ReplicaDisk
	// The state is what the peer can be told once the spool has been sent.
	protocol.DiskState
	// hadRecord means that any difference which the record of changes lacks is a fault.
	hadRecord    bool
	changesFrom  int64
	compareStart int64
	// peerSums are those of the replica's chunks from CompareFrom on.
	peerSums []sums.Sum
	// changesLeft is what remains of the changes, as far as the latest capture has shown.
	changesLeft int64
}

func (d *diskPass) isDone() bool { return d.changesFrom == d.compareStart && d.CompareFrom == d.Size }

// bytesLeft takes the data to be spread evenly over the part that is yet to be compared.
func (d *diskPass) bytesLeft() int64 {
	return d.changesLeft + int64(float64(d.DataBytes)*float64(d.Size-d.CompareFrom)/float64(d.Size))
}

// differences counts the chunks that have differed, where no record says that the guest had written.
type differences struct {
	// Those of a disk that has lost its record are unjudged.
	unexplained, unjudged int64
}

// A reading fills a spool from a capture.
type reading struct {
	capture *capture
	spool   *spool
	query   sums.Query
	buffer  []byte
	// read counts the bytes of data.
	read        int64
	differences *differences
}

func (r *reading) mustEnd() bool { return r.spool.isFull() || r.capture.mustEnd() }

func (r *reading) readAll(disks []*diskPass) error {
	r.buffer = make([]byte, sums.ChunkSize)
	for i, disk := range disks {
		err := r.readChanges(i, disk)
		if err == nil && disk.changesFrom == disk.compareStart {
			err = r.compare(i, disk)
		}
		if err != nil {
			return fmt.Errorf("read disk %s: %w", disk.Target, err)
		}
	}
	return nil
}

// readChanges goes on through the record once it must stop reading, to count what is left.
func (r *reading) readChanges(i int, disk *diskPass) error {
	view := r.capture.disks[i]
	disk.changesLeft = 0
	within := storage.Extent{Offset: disk.changesFrom, Length: disk.compareStart - disk.changesFrom}
	for changed, err := range view.changes(within) {
		if err != nil {
			return err
		}
		for part := range sums.Chunks.Units(changed) {
			if disk.changesLeft > 0 || r.mustEnd() {
				disk.changesLeft += part.Length
				continue
			}
			data := r.buffer[:part.Length]
			if err := view.Read(part.Offset, data); err != nil {
				return err
			}
			if err := r.keep(i, part, data); err != nil {
				return err
			}
			disk.changesFrom = part.End()
		}
	}
	if disk.changesLeft == 0 {
		disk.changesFrom = disk.compareStart
	}
	return nil
}

// keep spools no zeroes, so that a guest can trim any amount between two points.
func (r *reading) keep(disk int, part storage.Extent, data []byte) error {
	if sums.IsZero(data) {
		return r.spool.add(disk, part, nil)
	}
	r.read += part.Length
	return r.spool.add(disk, part, data)
}

func (r *reading) compare(i int, disk *diskPass) error {
	// Holes are asked for in steps, since that can be as slow as reading.
	const step = 256
	for len(disk.peerSums) > 0 && !r.mustEnd() {
		length := min(int64(min(len(disk.peerSums), step))*sums.ChunkSize, disk.Size-disk.CompareFrom)
		if err := r.compareChunks(i, disk, storage.Extent{Offset: disk.CompareFrom, Length: length}); err != nil {
			return err
		}
	}
	return nil
}

func (r *reading) compareChunks(i int, disk *diskPass, within storage.Extent) error {
	view := r.capture.disks[i]
	withData, changed := sums.ChunkSet{}, sums.ChunkSet{}
	// QEMU's first answer can take a block for a hole that the guest discards at that very moment. By its second, the
	// backup has that block's copy.
	for range 2 {
		if err := withData.Add(view.Data(within)); err != nil {
			return err
		}
	}
	if err := changed.Add(view.changes(within)); err != nil {
		return err
	}
	for chunk := range sums.Chunks.Units(within) {
		var data []byte
		if withData.Has(chunk) {
			if r.mustEnd() {
				return nil
			}
			data = r.buffer[:chunk.Length]
			if err := view.Read(chunk.Offset, data); err != nil {
				return err
			}
		}
		if r.query.SumOf(data) != disk.peerSums[0] {
			if err := r.keep(i, chunk, data); err != nil {
				return err
			}
			if !disk.hadRecord {
				r.differences.unjudged++
			} else if !changed.Has(chunk) {
				r.differences.unexplained++
			}
		}
		disk.CompareFrom, disk.peerSums = chunk.End(), disk.peerSums[1:]
	}
	return nil
}
