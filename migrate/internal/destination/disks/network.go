package disks

import (
	"bytes"
	"errors"
	"slices"

	"handoff/migrate/nbd"
	"handoff/reduce"
)

var errHoldsGuestsData = errors.New("it holds the guest's data already, " +
	"and may be the very disk that the guest is using, so Handoff will not write to it. " +
	"If both hosts reach this disk, add it to shared_volumes in handoff.toml at the destination. " +
	"If they do not, give the guest a new, empty one")

// A networkWriter fills a network disk that may be the guest's own under another address. Only
// QEMU can read such a disk, so the proof has to wait for the guest's first data.
type networkWriter struct {
	*nbd.Client
	// proved is called once, before anything is written.
	proved   func() error
	isProved bool
}

func (w *networkWriter) Write(offset int64, data []byte) error {
	if !w.isProved {
		if err := w.prove(offset, data); err != nil {
			return err
		}
	}
	return w.Client.Write(offset, data)
}

func (w *networkWriter) prove(offset int64, data []byte) error {
	const enough = 1 << 20
	held := make([]byte, min(len(data), enough))
	if err := w.Read(offset, held); err != nil {
		return err
	}
	for block := range slices.Chunk(held, reduce.BlockSize) {
		if !reduce.IsZero(block) && bytes.HasPrefix(data, block) {
			return errHoldsGuestsData
		}
		data = data[len(block):]
	}
	w.isProved = true
	return w.proved()
}
