package migrate

import (
	"slices"
	"time"

	"handoff/adapt"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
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
	for block, region := range slices.Backward(o.qemu.findRAM(o.memorySize)) {
		for end := region.Length / reduce.BlockSize * reduce.BlockSize; end > 0; end -= aheadChunk {
			offset := max(0, end-aheadChunk)
			address, pages := qemu.Address(block, offset), buffer[:end-offset]
			if data > socketBuffers {
				o.dataEnd.CompareAndSwap(0, address)
				o.awaitHunger()
			}
			// More than half of the history would push out hints that are still to be used.
			if o.ctx.Err() != nil || address < o.memoryPosition.Load() || o.stage() == adapt.Ending ||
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

// A memorySink follows QEMU's first pass. It is given one page at a time.
type memorySink struct {
	*reduce.Encoder
	transfer *outgoing
}

// passed is called once the encoder has the page at this address.
func (s memorySink) passed(address int64) error {
	o := s.transfer
	before := o.memoryPosition.Load()
	if address <= before {
		return nil
	}
	if o.memoryPosition.Store(address); before < o.dataEnd.Load() && address >= o.dataEnd.Load() {
		signal(o.retune)
	}
	// If the guest has changed next to nothing, QEMU stops it as this pass ends. Zero pages
	// cross the link at once, but the destination may need a second to load them.
	if nearEnd := o.memorySize - socketBuffers; before < nearEnd && address >= nearEnd && !o.guestStopped.isSet() {
		return s.Sync()
	}
	return nil
}

func (s memorySink) Zero(space reduce.Space, address, length int64) error {
	if err := s.Encoder.Zero(space, address, length); err != nil {
		return err
	}
	return s.passed(address + length - reduce.BlockSize)
}

func (s memorySink) Write(space reduce.Space, address int64, data []byte) error {
	if o := s.transfer; o.kept != nil {
		if digest := reduce.Sum(data); !storage.InBases(o.encoder.sharedBases(), digest) {
			o.kept.Keep(digest, data)
		}
	}
	if err := s.Encoder.Write(space, address, data); err != nil {
		return err
	}
	return s.passed(address)
}

// End implements qemu.Ender.
func (s memorySink) End() { s.transfer.streamEnded.set() }
