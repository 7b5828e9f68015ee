package source

import (
	"cmp"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"handoff/adapt"
	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

const (
	// QEMU can write this much more than we have read.
	socketBuffers = 4 << 20
	// With nothing to send, QEMU writes headers shorter than this, as fast as it can.
	leastContent = 32

	streamNotUnderstood = "this QEMU's stream has a part that Handoff does not know, " +
		"so the memory after it was compressed but not deduplicated; upgrade Handoff"
)

// A memorySender takes QEMU's stream to the encoder. A page's way begins here:
//
//  1. qemu.Parse cuts the stream into pages, runs of zero pages, and opaque bytes
//  2. WriteBlocks, Zero and Opaque, below, hand each to the encoder, which blocks when it is full
//  3. passed follows how far the first pass has come
//
// QEMU writes only as fast as step 2 takes its data, so that step paces the migration.
type memorySender struct {
	encoder *reduce.Encoder
	ram     qemuproc.Memory
	size    int64
	paused  *syncx.Latch

	begun         *syncx.Latch // QEMU has begun its stream.
	reading       *syncx.Latch // The disks have had their first pass, and we read the stream.
	firstPassDone *syncx.Latch
	ended         *syncx.Latch // We have seen its end, though QEMU has not closed it.
	sent          *syncx.Latch
	stageChanged  syncx.Signal

	// position is how far QEMU's first pass has come. From dataEnd up, memory holds less data
	// than QEMU can write without our reading it.
	position, dataEnd atomic.Int64
	// taken rises with each piece of real content.
	taken atomic.Int64

	// These belong to send, until sent is set.
	layout     memoryLayout
	checksum   qemu.Checksum
	understood bool
	// kept is nil unless the guest's memory is kept for its way back, less what these bases have.
	kept  *storage.Cache
	bases []reduce.Base
}

func newMemorySender(encoder *reduce.Encoder, ram qemuproc.Memory, size int64, paused *syncx.Latch) *memorySender {
	return &memorySender{
		encoder: encoder, ram: ram, size: size, paused: paused, stageChanged: syncx.NewSignal(),
		begun: syncx.NewLatch(), reading: syncx.NewLatch(), firstPassDone: syncx.NewLatch(),
		ended: syncx.NewLatch(), sent: syncx.NewLatch(),
	}
}

// keepIfAsked has this host's cache filled as the guest's memory goes by.
func (m *memorySender) keepIfAsked(host *local.Host, owner local.CacheOwner, bases []reduce.Base) {
	if !host.Caches.KeepsMemory(owner.UUID) {
		return
	}
	free, _, _ := storage.FreeSpace(host.StateDir) // If that cannot be had, nothing is kept.
	m.kept = host.OpenGuestCache(owner, free)
	m.bases = bases
}

func (m *memorySender) send(stream io.Reader) (err error) {
	m.reading.Set()
	m.stageChanged.Raise()
	m.understood, err = qemu.Parse(io.TeeReader(stream, &m.checksum), protocol.MemorySpace, m)
	if err != nil && !m.ended.IsSet() {
		return fmt.Errorf("read QEMU's stream: %w", err)
	}
	m.sent.Set()
	return nil
}

// Write is given one page at a time.
func (m *memorySender) Write(space reduce.Space, address int64, page []byte) error {
	return m.WriteBlocks(space, []reduce.Block{{Offset: address, Data: page}})
}

// WriteBlocks implements qemu.BatchWriter.
func (m *memorySender) WriteBlocks(space reduce.Space, pages []reduce.Block) error {
	if m.kept != nil {
		m.keep(pages)
	}
	if err := m.encoder.WriteBlocks(space, pages); err != nil {
		return err
	}
	for _, page := range pages {
		if err := m.passed(page.Offset); err != nil {
			return err
		}
	}
	return nil
}

func (m *memorySender) keep(pages []reduce.Block) {
	for _, page := range pages {
		digest := reduce.Sum(page.Data)
		if !storage.InBases(m.bases, digest) {
			m.kept.Keep(digest, page.Data)
		}
	}
}

func (m *memorySender) Zero(space reduce.Space, address, length int64) error {
	if err := m.encoder.Zero(space, address, length); err != nil {
		return err
	}
	return m.passed(address + length - reduce.BlockSize)
}

func (m *memorySender) Opaque(space reduce.Space, data []byte) error {
	if len(data) >= leastContent {
		m.taken.Add(1)
	}
	return m.encoder.Opaque(space, data)
}

func (m *memorySender) Barrier(space reduce.Space, barrier reduce.Barrier) error {
	return m.encoder.Barrier(space, barrier)
}

// ListBlocks implements qemu.BlockLister.
func (m *memorySender) ListBlocks(sizes []int64) {
	m.layout = newMemoryLayout(sizes)
	fault.Reach(fault.Reading)
}

// End implements qemu.Ender.
func (m *memorySender) End() { m.ended.Set() }

// passed is called once the encoder has the page at this address.
func (m *memorySender) passed(address int64) error {
	m.taken.Add(1)
	before, now := m.position.Load(), m.layout.position(address)
	// A later pass must not wait for answers, and the history has its pages' older versions.
	if now < before && before >= m.size-socketBuffers {
		m.encoder.StopAsking()
	}
	if now <= before {
		return nil
	}
	m.position.Store(now)
	crossed := func(mark int64) bool { return before < mark && now >= mark }
	if crossed(m.dataEnd.Load()) {
		m.stageChanged.Raise()
	}
	// If the guest has changed next to nothing, QEMU stops it as this pass ends. Zero pages
	// cross the link at once, but the destination may need a second to load them.
	if crossed(m.size-socketBuffers) && !m.paused.IsSet() {
		return m.encoder.Sync()
	}
	return nil
}

func (m *memorySender) noteLaterPass() {
	m.encoder.StopAsking()
	m.firstPassDone.Set()
	m.stageChanged.Raise()
}

// stage says how near the guest is to pausing, and so how short the queue must be.
func (m *memorySender) stage() adapt.Stage {
	switch {
	case !m.reading.IsSet():
		// The rest of the disks comes first, even if the guest has paused. A short queue would only slow that.
		return adapt.Bulk
	case m.firstPassDone.IsSet() || m.paused.IsSet():
		return adapt.Ending
	case m.position.Load() >= m.dataEnd.Load():
		return adapt.Nearing
	}
	return adapt.Bulk
}

// slack is the time that QEMU needs for the rest of its first pass, even if that is all zeroes.
func (m *memorySender) slack() time.Duration {
	const zeroesPerSecond = 3 << 29
	if m.stage() != adapt.Nearing {
		return 0
	}
	left := max(0, m.size-m.position.Load())
	return time.Duration(float64(left) / zeroesPerSecond * float64(time.Second))
}

// expectedData is about how much of the first pass will not be zeroes.
func (m *memorySender) expectedData() int64 { return cmp.Or(m.ram.Resident(), m.size, 1) }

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
