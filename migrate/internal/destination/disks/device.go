package disks

import (
	"errors"

	"handoff/internal/owned"
	"handoff/migrate/nbd"
	"handoff/storage"
)

var errMayBeLive = errors.New("the guest has begun to write to it, " +
	"and while it was empty nothing showed whether both hosts see one volume. Try again, now that it has data")

// A deviceWriter fills a block device. Until the copy is whole, the device's first block is
// Handoff's mark, and what belongs there waits in memory.
type deviceWriter struct {
	export *nbd.Client
	device owned.Device
	// forbidden is set for a device that may be the guest's own disk.
	forbidden bool
	// isSeparate is set for one that cannot be. If neither is set, the guest's first data shows which it is.
	isSeparate bool
	isBlank    bool
	// proved is called once the device carries the mark.
	proved func() error

	begun bool
	first [owned.MarkSize]byte
}

func (w *deviceWriter) begin(firstData int64) error {
	if w.forbidden {
		return errMayBeLive
	}
	if w.begun {
		return nil
	}
	var emptyAt []int64
	if w.isBlank {
		emptyAt = []int64{firstData, 0}
	}
	if err := w.device.Begin(emptyAt...); err != nil {
		return err
	}
	w.begun = true
	return w.proved()
}

func (w *deviceWriter) Write(offset int64, data []byte) error {
	if err := w.begin(offset); err != nil {
		return err
	}
	if offset < owned.MarkSize {
		kept := copy(w.first[offset:], data)
		offset, data = offset+int64(kept), data[kept:]
	}
	return w.export.Write(offset, data)
}

// awaitsData reports whether even zeroes could overwrite what the running guest writes.
func (w *deviceWriter) awaitsData() bool { return w.isBlank && !w.isSeparate && !w.begun }

func (w *deviceWriter) Zero(offset, length int64) error {
	if w.awaitsData() {
		return nil
	}
	if err := w.begin(offset); err != nil {
		return err
	}
	if offset < owned.MarkSize {
		kept := min(length, owned.MarkSize-offset)
		clear(w.first[offset:][:kept])
		offset, length = offset+kept, length-kept
	}
	return w.export.Zero(offset, length)
}

// finish puts the first block in the mark's place.
func (w *deviceWriter) finish() error {
	if !w.begun {
		return nil
	}
	return w.export.Write(0, w.first[:min(owned.MarkSize, w.export.Size())])
}

// NeverWrote reports whether a replacement is of a device that this transfer left untouched.
// It is for a transfer that has ended.
func (d *Receiver) NeverWrote(r storage.Replacement) bool {
	for _, layer := range d.layers {
		if layer.Path == r.Path && layer.device != nil && layer.device.begun {
			return false
		}
	}
	return r.Device
}
