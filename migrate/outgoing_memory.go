package migrate

import (
	"fmt"
	"io"

	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

const streamNotUnderstood = "this QEMU's stream has a part that Handoff does not know, so the memory after it was compressed but not deduplicated; upgrade Handoff"

// sendMemory holds QEMU's stream back until the disks have had their first pass.
// QEMU would otherwise stop the guest with all that still to go.
func (o *outgoing) sendMemory(stream io.Reader) error {
	o.memoryWaiting.set()
	signal(o.lookAtJob)
	o.awaitReins()
	if err := o.disksCaughtUp.wait(o.ctx); err != nil {
		return err
	}
	sink := &memorySink{Encoder: o.encoder.Encoder, transfer: o}
	understood, err := qemu.Parse(io.TeeReader(stream, &o.memorySum), memorySpace, sink)
	if err != nil && !o.streamEnded.isSet() {
		return fmt.Errorf("read QEMU's stream: %w", err)
	}
	o.memoryUnderstood = understood
	o.memorySent.set()
	return nil
}

// A memoryLayout lays a guest's RAM blocks end to end, in the order in which QEMU sends them.
// It has the position at which each begins.
type memoryLayout []int64

func newMemoryLayout(sizes []int64) (layout memoryLayout) {
	var end int64
	for _, size := range sizes {
		layout = append(layout, end)
		end += size
	}
	return layout
}

// position returns how much memory comes before an address.
func (l memoryLayout) position(address int64) int64 {
	blockSpan := qemu.Address(1, 0)
	if block := address / blockSpan; block < int64(len(l)) {
		return l[block] + address%blockSpan
	}
	return address
}

// A memorySink follows QEMU's first pass. It is given one page at a time.
type memorySink struct {
	*reduce.Encoder
	transfer *outgoing
	layout   memoryLayout
}

// ListBlocks implements qemu.BlockLister.
func (s *memorySink) ListBlocks(sizes []int64) { s.layout = newMemoryLayout(sizes) }

// passed is called once the encoder has the page at this address.
func (s *memorySink) passed(address int64) error {
	o := s.transfer
	o.content.Add(1)
	before, position := o.memoryPosition.Load(), s.layout.position(address)
	if position <= before {
		return nil
	}
	o.memoryPosition.Store(position)
	if dataEnd := o.dataEnd.Load(); before < dataEnd && position >= dataEnd {
		signal(o.retune)
	}
	// If the guest has changed next to nothing, QEMU stops it as this pass ends. Zero pages
	// cross the link at once, but the destination may need a second to load them.
	if nearEnd := o.memorySize - socketBuffers; before < nearEnd && position >= nearEnd && !o.guestStopped.isSet() {
		return s.Sync()
	}
	return nil
}

func (s *memorySink) Zero(space reduce.Space, address, length int64) error {
	if err := s.Encoder.Zero(space, address, length); err != nil {
		return err
	}
	return s.passed(address + length - reduce.BlockSize)
}

func (s *memorySink) Write(space reduce.Space, address int64, data []byte) error {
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

func (s *memorySink) Opaque(space reduce.Space, data []byte) error {
	if len(data) >= leastContent {
		s.transfer.content.Add(1)
	}
	return s.Encoder.Opaque(space, data)
}

// End implements qemu.Ender.
func (s *memorySink) End() { s.transfer.streamEnded.set() }
