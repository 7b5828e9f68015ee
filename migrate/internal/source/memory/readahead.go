package memory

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

// ReadAhead keeps the link busy, if the setting `levelling` is on. QEMU sends memory
// and disks in address order, and a long run of blocks that the peer has leaves the link
// with nothing to do. So whenever the encoder is idle, ReadAhead reads the guest's memory
// from the far end and sends it into the history, where QEMU's stream will find it.
//
// That also shows where the data ends. Until QEMU gets there it cannot stop the guest, and
// the queue may be long enough to even out blocks that are slow to compress.
//
// bandwidth returns the link's, in bytes a second.
func (m *Sender) ReadAhead(ctx context.Context, historyBlocks int64, bandwidth func() int64) error {
	reader, err := m.ram.Open()
	if err != nil {
		return nil // The handoff works without reading ahead.
	}
	defer reader.Close()
	sizes := m.ram.BlockSizes()
	blocks := newLayout(sizes)
	buffer, dataSeen := make([]byte, qemuproc.ChunkSize), 0
	for block, size := range slices.Backward(sizes) {
		for end := size; end > 0; end -= qemuproc.ChunkSize {
			offset := max(0, end-qemuproc.ChunkSize)
			address, pages := qemu.Address(block, offset), buffer[:end-offset]
			position := blocks.position(address)
			if dataSeen > SocketBuffers {
				m.dataEnd.CompareAndSwap(0, position)
				m.awaitIdleEncoder(ctx)
			}
			if ctx.Err() != nil || bandwidth() > fastLink || !m.mayReadAheadAt(position, historyBlocks) {
				return nil
			}
			if !reader.Read(block, offset, pages) {
				continue
			}
			dataSeen += qemuproc.DataIn(pages)
			if err := m.encoder.Hint(protocol.MemorySpace, address, pages); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *Sender) mayReadAheadAt(position, historyBlocks int64) bool {
	if position < m.position.Load() || m.Stage() == adapt.Ending {
		return false
	}
	// More than half of the history would push out pages that QEMU has yet to send.
	return m.encoder.Stats().Hinted <= historyBlocks*reduce.BlockSize/2
}

func (m *Sender) awaitIdleEncoder(ctx context.Context) {
	for ctx.Err() == nil {
		if coresBusy, linkFed := m.encoder.Load(); !coresBusy && !linkFed {
			return
		}
		time.Sleep(encoderPoll)
	}
}
