// Package disks sends a guest's disks: files that it reads itself, and QEMU's mirrors, which it takes over NBD.
//
//	prepare.go  opens the files, and agrees on their bases
//	sender.go   sends them, pass by pass
//	export.go   takes the mirrors' writes, which wait in mirror_queue.go
//	ready.go    keeps a small guest's mirrors from being ready too soon
//	finish.go   checks that nothing stays behind
package disks

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/syncx"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/phase"
	"handoff/reduce"
	"handoff/storage"
)

// While memory flows, disks wait between passes. A block that is rewritten meanwhile goes
// once, and a busy disk leaves memory most of the link.
const (
	restPerPass = 4
	leastRest   = 500 * time.Millisecond
	mostRest    = 10 * time.Second
	// Once the guest has paused, each change is sent as it comes.
	restWhenPaused = 10 * time.Millisecond
)

// Options are what a Sender works with.
type Options struct {
	Client *protocol.Client
	Phases *phase.Progress
	Status *notify.Status
	// StateDir is where scratch files go.
	StateDir string
	// IsStopped means that the guest is shut off.
	IsStopped           bool
	MemoryBegun, Paused *syncx.Latch
}

// A Sender sends a guest's disks, in these steps:
//
//  1. each file's first pass, less what the destination copies from its own base
//  2. the backing files' data for each mirror whose backing files differ at the destination
//  3. the mirrors' first pass, which is over when QEMU begins its memory stream
//  4. the changes to both, pass by pass, until the transfer is finishing
type Sender struct {
	Options
	// Sent is set once the encoder has the last pass.
	Sent *syncx.Latch
	// HoldsFlushes is for a guest whose memory cannot hold QEMU back; see ready.go. Set it before any export is opened.
	HoldsFlushes bool

	ctx     context.Context
	layers  []*layer // in the plan's order
	mirrors *mirrorQueue
	// flushes has a latch for each flush that is held. It is never closed.
	flushes chan *syncx.Latch
	// overflow opens that file when it is first needed.
	overflow func() (*overflow, error)
	encoder  Encoder
	taken    atomic.Int64
	// unsentChanges is what is left of the tracked changes that are being sent.
	unsentChanges atomic.Int64
}

// NewSender returns a sender that works until ctx ends.
func NewSender(ctx context.Context, options Options) *Sender {
	d := &Sender{Options: options, Sent: syncx.NewLatch(), ctx: ctx, mirrors: newMirrorQueue()}
	d.flushes = make(chan *syncx.Latch)
	d.overflow = sync.OnceValues(func() (*overflow, error) { return openOverflow(ctx, options.StateDir) })
	context.AfterFunc(ctx, d.mirrors.close)
	return d
}

// An Encoder is a sink whose Sync returns once the destination has all that was written.
type Encoder interface {
	reduce.Sink
	Sync() error
}

// Send takes all the steps, for a guest that runs.
func (d *Sender) Send(encoder Encoder) error {
	if err := d.SendFiles(encoder); err != nil {
		return err
	}
	for _, step := range []func() error{d.resendDamaged, d.sendBackingData, d.sendFirstMirrorPass, d.sendChanges} {
		if err := step(); err != nil {
			return err
		}
	}
	d.Sent.Set()
	return nil
}

// SendFiles takes only the first step, which is all that a guest that is shut off needs.
func (d *Sender) SendFiles(encoder Encoder) error {
	d.encoder = encoder
	for _, l := range d.layers {
		if l.plan.Action != protocol.CopyFile {
			continue
		}
		if err := d.sendExtents(l, l.firstPass); err != nil {
			return err
		}
	}
	return d.encoder.Barrier(protocol.MemorySpace, protocol.FilesSent)
}

// resendDamaged sends the blocks that the destination could not copy from its base, because that is damaged.
func (d *Sender) resendDamaged() error {
	if !slices.ContainsFunc(d.layers, func(l *layer) bool { return l.base != "" }) {
		return nil
	}
	reply, err := d.Client.Call(d.ctx, protocol.Request{BasesCopied: &struct{}{}})
	if err != nil {
		return err
	}
	for _, l := range d.layers {
		damaged := reply.Damaged[l.space]
		if l.base == "" || len(damaged) == 0 {
			continue
		}
		if slices.ContainsFunc(damaged, isOutOfRange) {
			return errors.New("the peer asked for blocks that no disk has")
		}
		d.Status.Warn("the destination's base for disk " + l.disk.Target +
			" has changed since it was added, which costs bytes")
		if err := d.sendExtents(l, slices.Values(damaged)); err != nil {
			return err
		}
	}
	return nil
}

func isOutOfRange(e storage.Extent) bool {
	return min(e.Offset, e.Length) < 0 || max(e.Offset, e.Length) > storage.MaxDiskSize
}

func (d *Sender) sendBackingData() error {
	for _, l := range d.layers {
		if l.backing == nil {
			continue
		}
		size := protocol.WholeSectors(l.Size) // A backing file may be larger than its overlay.
		err := l.backing.Scan(l.backing.Data(), func(offset int64, data []byte) error {
			length := min(int64(len(data)), size-offset)
			if length <= 0 {
				return nil
			}
			extent := storage.Extent{Offset: offset, Length: length}
			return d.sendMirrored(change{layer: l, Extent: extent, data: data[:length]})
		})
		if err != nil {
			return l.explain(err)
		}
	}
	return nil
}

func (d *Sender) sendFirstMirrorPass() error {
	for isLast := false; !isLast; {
		select {
		case <-d.mirrors.filled:
		case flushed := <-d.flushes:
			if err := d.deliverMirrors(); err != nil {
				return err
			}
			flushed.Set()
		case <-d.MemoryBegun.Done():
		case <-d.ctx.Done():
			return context.Cause(d.ctx)
		}
		// Only a drain that begins after memory has is sure to have all of the first pass.
		isLast = d.MemoryBegun.IsSet()
		if err := d.drainMirrors(); err != nil {
			return err
		}
	}
	return d.encoder.Barrier(protocol.MemorySpace, protocol.MirrorsReady)
}

func (d *Sender) sendChanges() error {
	for {
		// Only a pass that begins after QEMU's last write is sure to have everything.
		isLast := d.Phases.Reached(phase.Finishing)
		began := time.Now()
		if err := d.sendTrackedChanges(); err != nil {
			return err
		}
		if err := d.drainMirrors(); err != nil {
			return err
		}
		if isLast {
			return nil
		}
		d.Phases.Enter(phase.SendingMemory)
		if err := d.rest(time.Since(began)); err != nil {
			return err
		}
	}
}

func (d *Sender) rest(worked time.Duration) error {
	rest, pause := min(max(restPerPass*worked, leastRest), mostRest), d.Paused.Done()
	if d.Paused.IsSet() {
		rest, pause = restWhenPaused, nil
	}
	select {
	case <-time.After(rest):
	case <-pause:
	case <-d.mirrors.hurry:
	case <-d.Phases.OnReaching(phase.Finishing):
	case <-d.ctx.Done():
	}
	return context.Cause(d.ctx)
}

func (d *Sender) sendTrackedChanges() error {
	for _, l := range d.layers {
		if l.tracked == nil {
			continue
		}
		changes, err := l.tracked.TakeChanges()
		if err != nil {
			return fmt.Errorf("disk %s: %w", l.disk.Target, err)
		}
		d.unsentChanges.Store(storage.LengthOf(changes))
		if err := d.sendExtents(l, changes); err != nil {
			return err
		}
		d.unsentChanges.Store(0)
	}
	return nil
}

// Taken rises with each piece that goes to the encoder.
func (d *Sender) Taken() int64 { return d.taken.Load() }

// Hurry starts the next pass without waiting.
func (d *Sender) Hurry() { d.mirrors.hurry.Raise() }

// Backlog returns how much the guest has written that the encoder does not have, and libvirt does not count.
func (d *Sender) Backlog() int64 {
	bytes := max(0, d.unsentChanges.Load()) + d.mirrors.backlog()
	for _, l := range d.layers {
		if l.tracked != nil {
			bytes += l.tracked.Pending()
		}
	}
	return bytes
}

func (d *Sender) sendExtents(l *layer, extents iter.Seq[storage.Extent]) error {
	var buffer []byte
	for extent := range extents {
		for piece, isHole := range l.pieces(extent) {
			d.taken.Add(1)
			var err error
			if isHole {
				err = d.encoder.Zero(l.space, piece.Offset, piece.Length)
			} else {
				buffer = slices.Grow(buffer[:0], int(piece.Length))[:piece.Length]
				err = d.sendChunk(l, piece, buffer)
			}
			if err != nil {
				return err
			}
			d.unsentChanges.Add(-piece.Length)
		}
	}
	return nil
}

func (d *Sender) sendChunk(l *layer, chunk storage.Extent, buffer []byte) error {
	if err := l.image.Read(chunk.Offset, buffer); err != nil {
		return err
	}
	return d.encoder.Write(l.space, chunk.Offset, buffer)
}

// drainMirrors sends what is queued now, and not what joins the queue meanwhile.
func (d *Sender) drainMirrors() error {
	for change := range d.mirrors.drain() {
		if err := d.sendMirrored(change); err != nil {
			return err
		}
	}
	return nil
}

func (d *Sender) sendMirrored(c change) error {
	d.taken.Add(1)
	if c.overflowed != nil {
		overflow, err := d.overflow()
		if err != nil {
			return err
		}
		c.data, err = overflow.get(*c.overflowed)
		if err != nil {
			return err
		}
	}
	if c.data == nil {
		return d.encoder.Zero(c.layer.space, c.Offset, c.Length)
	}
	for piece := range c.layer.grid.Cut(c.Extent) {
		data := c.data[piece.Offset-c.Offset:][:piece.Length]
		if err := d.encoder.Write(c.layer.space, piece.Offset, data); err != nil {
			return err
		}
	}
	return nil
}
