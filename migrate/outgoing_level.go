package migrate

import (
	"slices"
	"time"

	"handoff/adapt"
	"handoff/migrate/qemu"
	"handoff/reduce"
)

const (
	aheadChunk = 256 << 10
	// QEMU can write this much more than we have read.
	socketBuffers = 4 << 20
	aheadRest     = 5 * time.Millisecond
	// On a link faster than this, in bytes a second, reading twice costs more than it saves.
	fastLink = 200e6 / 8
)

// level keeps the link fed. QEMU sends memory and disks in address order, and a long run
// of blocks that the peer has leaves the link with nothing to do. So whenever the encoder
// is hungry, level reads the guest's memory from the far end and sends it as hints.
//
// That also shows where the data ends. Until QEMU gets there it cannot stop the guest,
// and the queue may be long enough to even out blocks that are slow to compress.
func (o *outgoing) level(historyBlocks int64) error {
	pagemap, err := o.qemu.openPagemap()
	if err != nil {
		return nil // the handoff does without
	}
	defer pagemap.Close()
	if err := o.admitted.wait(o.ctx); err != nil {
		return err
	}
	buffer, data := make([]byte, aheadChunk), 0
	ram := o.qemu.findRAM(o.memorySize)
	var sizes []int64
	for _, region := range ram {
		sizes = append(sizes, region.Length)
	}
	layout := newMemoryLayout(sizes)
	for block, region := range slices.Backward(ram) {
		for end := region.Length / reduce.BlockSize * reduce.BlockSize; end > 0; end -= aheadChunk {
			offset := max(0, end-aheadChunk)
			address, pages := qemu.Address(block, offset), buffer[:end-offset]
			position := layout.position(address)
			if data > socketBuffers {
				o.dataEnd.CompareAndSwap(0, position)
				o.awaitHunger()
			}
			// More than half of the history would push out hints that are still to be used.
			if o.ctx.Err() != nil || position < o.memoryPosition.Load() || o.stage() == adapt.Ending ||
				o.bandwidth.Load() > fastLink || o.encoder.Stats().Hinted > historyBlocks*reduce.BlockSize/2 {
				return nil
			}
			if !o.qemu.readResident(pagemap, region.Offset+offset, pages) {
				continue
			}
			for page := range slices.Chunk(pages, reduce.BlockSize) {
				if !reduce.IsZero(page) {
					data += len(page)
				}
			}
			if err := o.encoder.Hint(memorySpace, address, pages); err != nil {
				return err
			}
		}
	}
	return nil
}

func (o *outgoing) awaitHunger() {
	for o.ctx.Err() == nil {
		if coresBusy, wireFed := o.encoder.Load(); !coresBusy && !wireFed {
			return
		}
		time.Sleep(aheadRest)
	}
}
