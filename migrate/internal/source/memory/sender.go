// Package memory sends a running guest's memory: QEMU's stream as it comes, and pages that are read ahead of it.
package memory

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
	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

const (
	// SocketBuffers is how much more QEMU can write than we have read.
	SocketBuffers = 4 << 20
	// With nothing to send, QEMU writes headers shorter than this, as fast as it can.
	leastContent = 32
)

// A Sender takes QEMU's stream to the encoder. A page's way begins here:
//
//  1. qemu.Parse cuts the stream into pages, runs of zero pages, and opaque bytes
//  2. WriteBlocks, Zero and Opaque, below, hand each to the encoder, which blocks when it is full
//  3. passed follows how far the first pass has come
//
// QEMU writes only as fast as step 2 takes its data, so that step paces the migration.
type Sender struct {
	encoder *reduce.Encoder
	ram     qemuproc.Memory
	size    int64
	// The transfer sets paused once the guest has paused.
	paused *syncx.Latch
	// reading is set once the disks have had their first pass, and we read the stream.
	reading *syncx.Latch

	FirstPassDone *syncx.Latch
	Ended         *syncx.Latch // We have seen the stream's end, though QEMU has not closed it.
	Sent          *syncx.Latch
	StageChanged  syncx.Signal

	// position is how far QEMU's first pass has come. From dataEnd up, memory holds less data
	// than QEMU can write without our reading it.
	position, dataEnd atomic.Int64
	// taken rises with each piece of real content.
	taken atomic.Int64

	// The rest belong to Send, until Sent is set.
	Checksum qemu.Checksum
	// Understood is false if the stream has a part that we cannot parse, so that all after it was opaque.
	Understood bool
	layout     layout
	// kept is the cache that is filled for the guest's way back, or nil. It leaves out what the bases have.
	kept  *storage.Cache
	bases []reduce.Base
}

// NewSender takes the size of the guest's memory in bytes.
func NewSender(encoder *reduce.Encoder, ram qemuproc.Memory, size int64, paused *syncx.Latch) *Sender {
	return &Sender{
		encoder: encoder, ram: ram, size: size, paused: paused, reading: syncx.NewLatch(),
		StageChanged:  syncx.NewSignal(),
		FirstPassDone: syncx.NewLatch(), Ended: syncx.NewLatch(), Sent: syncx.NewLatch(),
	}
}

// KeepIfAsked has this host's cache filled as the guest's memory goes by.
func (m *Sender) KeepIfAsked(host *local.Host, owner local.CacheOwner, bases []reduce.Base) {
	if !host.Caches.KeepsMemory(owner.UUID) {
		return
	}
	free, _, _ := storage.FreeSpace(host.StateDir) // If that cannot be read, nothing is kept.
	m.kept = host.OpenGuestCache(owner, free)
	m.bases = bases
}

// CloseCache reports whether KeepIfAsked had opened one.
func (m *Sender) CloseCache() (wasOpen bool) {
	if m.kept == nil {
		return false
	}
	m.kept.Close()
	return true
}

// Send returns once the encoder has all of QEMU's stream.
func (m *Sender) Send(stream io.Reader) (err error) {
	m.reading.Set()
	m.StageChanged.Raise()
	m.Understood, err = qemu.Parse(io.TeeReader(stream, &m.Checksum), protocol.MemorySpace, m)
	if err != nil && !m.Ended.IsSet() {
		return fmt.Errorf("read QEMU's stream: %w", err)
	}
	m.Sent.Set()
	return nil
}

// Write is given one page at a time.
func (m *Sender) Write(space reduce.Space, address int64, page []byte) error {
	return m.WriteBlocks(space, []reduce.Block{{Offset: address, Data: page}})
}

// WriteBlocks implements qemu.BatchWriter.
func (m *Sender) WriteBlocks(space reduce.Space, pages []reduce.Block) error {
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

func (m *Sender) keep(pages []reduce.Block) {
	for _, page := range pages {
		digest := reduce.Sum(page.Data)
		if !storage.InBases(m.bases, digest) {
			m.kept.Keep(digest, page.Data)
		}
	}
}

// Zero implements reduce.Sink.
func (m *Sender) Zero(space reduce.Space, address, length int64) error {
	if err := m.encoder.Zero(space, address, length); err != nil {
		return err
	}
	return m.passed(address + length - reduce.BlockSize)
}

// Opaque implements reduce.Sink.
func (m *Sender) Opaque(space reduce.Space, data []byte) error {
	if len(data) >= leastContent {
		m.taken.Add(1)
	}
	return m.encoder.Opaque(space, data)
}

// Barrier implements reduce.Sink.
func (m *Sender) Barrier(space reduce.Space, barrier reduce.Barrier) error {
	return m.encoder.Barrier(space, barrier)
}

// ListBlocks implements qemu.BlockLister.
func (m *Sender) ListBlocks(sizes []int64) {
	m.layout = newLayout(sizes)
	fault.Reach(fault.Reading)
}

// End implements qemu.Ender.
func (m *Sender) End() { m.Ended.Set() }

// passed is called once the encoder has the page at this address.
func (m *Sender) passed(address int64) error {
	m.taken.Add(1)
	before, now := m.position.Load(), m.layout.position(address)
	// A later pass must not wait for lookups, and the history has its pages' older versions.
	if now < before && before >= m.size-SocketBuffers {
		m.encoder.StopAsking()
	}
	if now <= before {
		return nil
	}
	m.position.Store(now)
	crossed := func(mark int64) bool { return before < mark && now >= mark }
	if crossed(m.dataEnd.Load()) {
		m.StageChanged.Raise()
	}
	// If the guest has changed next to nothing, QEMU stops it as this pass ends. Zero pages
	// cross the link at once, but the destination may need a second to load them.
	if crossed(m.size-SocketBuffers) && !m.paused.IsSet() {
		return m.encoder.Sync()
	}
	return nil
}

// Taken rises with each piece of real content that goes to the encoder.
func (m *Sender) Taken() int64 { return m.taken.Load() }

// NoteLaterPass is called when libvirt reports a pass after the first.
func (m *Sender) NoteLaterPass() {
	// A small guest's QEMU makes its passes unread, while its disks still need the lookups.
	if m.reading.IsSet() {
		m.encoder.StopAsking()
	}
	m.FirstPassDone.Set()
	m.StageChanged.Raise()
}

// Stage says how near the guest is to pausing, and so how short the queue must be.
func (m *Sender) Stage() adapt.Stage {
	switch {
	case !m.reading.IsSet():
		// The rest of the disks comes first, even if the guest has paused. A short queue would only slow that.
		return adapt.Bulk
	case m.FirstPassDone.IsSet() || m.paused.IsSet():
		return adapt.Ending
	case m.position.Load() >= m.dataEnd.Load():
		return adapt.Nearing
	}
	return adapt.Bulk
}

// Slack is the time that QEMU needs for the rest of its first pass, even if that is all zeroes.
func (m *Sender) Slack() time.Duration {
	const zeroesPerSecond = 3 << 29
	if m.Stage() != adapt.Nearing {
		return 0
	}
	left := max(0, m.size-m.position.Load())
	return time.Duration(float64(left) / zeroesPerSecond * float64(time.Second))
}

// MayFitUnread reports whether the guest may have so little in its memory that QEMU can write all of it, and stop the
// guest, before we read any.
func (m *Sender) MayFitUnread() bool {
	// What the host has given a guest is only a bound on its data, since that may be in huge pages.
	const leastForAnOS = 64 << 20
	return cmp.Or(m.ram.Resident(), m.size) <= leastForAnOS
}

// AddTo adds the guest's memory to the first pass of its disks.
func (m *Sender) AddTo(pass *progress.FirstPass) {
	pass.MemoryBytes = cmp.Or(m.ram.Resident(), m.size)
	// Memory that is too small to be found counts for little beside disks that are worth sampling.
	if len(m.ram.Blocks) > 0 || m.size > qemuproc.LargestHidden {
		pass.Memory = &m.ram
	}
}

// A layout lays a guest's RAM blocks end to end, in the order in which QEMU sends them.
// It has the position at which each begins.
type layout []int64

func newLayout(sizes []int64) (starts layout) {
	var end int64
	for _, size := range sizes {
		starts = append(starts, end)
		end += size
	}
	return starts
}

// position returns how much memory comes before an address.
func (l layout) position(address int64) int64 {
	blockSpan := qemu.Address(1, 0)
	if block := address / blockSpan; block < int64(len(l)) {
		return l[block] + address%blockSpan
	}
	return address
}
