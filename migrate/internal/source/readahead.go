package source

import (
	"context"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
	"handoff/reduce"
)

const (
	encoderPoll = 5 * time.Millisecond
	// On a link faster than this, in bytes a second, reading twice costs more than it saves.
	fastLink = 200e6 / 8
)

// readAhead keeps the link fed; the setting for it is called levelling. QEMU sends memory
// and disks in address order, and a long run of blocks that the peer has leaves the link
// with nothing to do. So whenever the encoder is idle, readAhead reads the guest's memory
// from the far end and sends it as hints.
//
// That also shows where the data ends. Until QEMU gets there it cannot stop the guest, and
// the queue may be long enough to even out blocks that are slow to compress.
type readAhead struct {
	memory        *memorySender
	tuner         *tuner
	historyBlocks int64
}

func (r readAhead) run(ctx context.Context) error {
	reader, err := r.memory.ram.Open()
	if err != nil {
		return nil // The handoff does without.
	}
	defer reader.Close()
	sizes := r.memory.ram.BlockSizes()
	layout := newMemoryLayout(sizes)
	buffer, dataSeen := make([]byte, qemuproc.ChunkSize), 0
	for block, size := range slices.Backward(sizes) {
		for end := size; end > 0; end -= qemuproc.ChunkSize {
			offset := max(0, end-qemuproc.ChunkSize)
			address, pages := qemu.Address(block, offset), buffer[:end-offset]
			position := layout.position(address)
			if dataSeen > socketBuffers {
				r.memory.dataEnd.CompareAndSwap(0, position)
				r.awaitIdleEncoder(ctx)
			}
			if ctx.Err() != nil || !r.isWorthwhileAt(position) {
				return nil
			}
			if !reader.Read(block, offset, pages) {
				continue
			}
			dataSeen += qemuproc.DataIn(pages)
			if err := r.memory.encoder.Hint(protocol.MemorySpace, address, pages); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r readAhead) isWorthwhileAt(position int64) bool {
	if position < r.memory.position.Load() || r.memory.stage() == adapt.Ending || r.tuner.bandwidth.Load() > fastLink {
		return false
	}
	// More than half of the history would push out hints that are still to be used.
	return r.memory.encoder.Stats().Hinted <= r.historyBlocks*reduce.BlockSize/2
}

func (r readAhead) awaitIdleEncoder(ctx context.Context) {
	for ctx.Err() == nil {
		if coresBusy, linkFed := r.memory.encoder.Load(); !coresBusy && !linkFed {
			return
		}
		time.Sleep(encoderPoll)
	}
}
