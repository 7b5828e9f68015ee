package source

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync/atomic"
	"time"

	"handoff/internal/syncx"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/protocol"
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

// A diskSender sends a guest's disks, in these steps:
//
//  1. each file's first pass, less what the destination copies from its own base
//  2. the backfill of each mirror whose backing files differ at the destination
//  3. the mirrors' first pass, which is over when QEMU begins its memory stream
//  4. the changes to both, pass by pass, until the transfer is finishing
type diskSender struct {
	layers
	diskPeers
	ctx     context.Context
	mirrors *mirrorQueue
	// taken rises with each piece that goes to the encoder.
	taken atomic.Int64
	// unsentChanges is what is left of the tracked changes that are being sent.
	unsentChanges atomic.Int64
	sent          *syncx.Latch
}

// diskPeers are what a diskSender works with, once the destination has prepared.
type diskPeers struct {
	encoder             reduce.Sink
	client              *protocol.Client
	phases              *phases
	status              *notify.Status
	memoryBegun, paused *syncx.Latch
}

func newDiskSender(ctx context.Context, layers layers) *diskSender {
	d := &diskSender{layers: layers, ctx: ctx, mirrors: newMirrorQueue(), sent: syncx.NewLatch()}
	context.AfterFunc(ctx, d.mirrors.close)
	return d
}

func (d *diskSender) connect(peers diskPeers) { d.diskPeers = peers }

func (d *diskSender) send(ctx context.Context) error {
	for _, step := range []func(context.Context) error{d.sendFiles, d.mendSeeds, d.sendBackfills, d.sendFirstMirrorPass, d.sendChanges} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	d.sent.Set()
	return nil
}

func (d *diskSender) sendFiles(context.Context) error {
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

// mendSeeds makes up for any base that turned out damaged at the destination.
func (d *diskSender) mendSeeds(ctx context.Context) error {
	if !slices.ContainsFunc(d.layers, func(l *layer) bool { return l.seed != "" }) {
		return nil
	}
	reply, err := d.client.Call(ctx, protocol.Request{Seeded: &struct{}{}})
	if err != nil {
		return err
	}
	for _, l := range d.layers {
		damaged := reply.Damaged[l.space]
		if l.seed == "" || len(damaged) == 0 {
			continue
		}
		if slices.ContainsFunc(damaged, isOutOfRange) {
			return errors.New("the peer asked for blocks that no disk has")
		}
		d.status.Warn("the destination's base for disk " + l.disk.Target + " has changed since it was added, which costs bytes")
		if err := d.sendExtents(l, slices.Values(damaged)); err != nil {
			return err
		}
	}
	return nil
}

func isOutOfRange(e storage.Extent) bool {
	return min(e.Offset, e.Length) < 0 || max(e.Offset, e.Length) > storage.MaxDiskSize
}

func (d *diskSender) sendBackfills(context.Context) error {
	for _, l := range d.layers {
		if l.backfill == nil {
			continue
		}
		size := protocol.WholeSectors(l.Size) // A backing file may be larger than its overlay.
		err := l.backfill.Scan(l.backfill.Data(), func(offset int64, data []byte) error {
			length := min(int64(len(data)), size-offset)
			if length <= 0 {
				return nil
			}
			return d.sendMirrored(change{l, storage.Extent{Offset: offset, Length: length}, data[:length]})
		})
		if err != nil {
			return l.explain(err)
		}
	}
	return nil
}

func (d *diskSender) sendFirstMirrorPass(ctx context.Context) error {
	for isLast := false; !isLast; {
		select {
		case <-d.mirrors.filled:
		case <-d.memoryBegun.Done():
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		// Only a drain that begins after memory has is sure to have all of the first pass.
		isLast = d.memoryBegun.IsSet()
		if err := d.drainMirrors(); err != nil {
			return err
		}
	}
	return d.encoder.Barrier(protocol.MemorySpace, protocol.MirrorsReady)
}

func (d *diskSender) sendChanges(ctx context.Context) error {
	for {
		// Only a pass that begins after QEMU's last write is sure to have everything.
		isLast := d.phases.reached(finishing)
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
		d.phases.enter(sendingMemory)
		if err := d.rest(ctx, time.Since(began)); err != nil {
			return err
		}
	}
}

func (d *diskSender) rest(ctx context.Context, worked time.Duration) error {
	rest, pause := min(max(restPerPass*worked, leastRest), mostRest), d.paused.Done()
	if d.paused.IsSet() {
		rest, pause = restWhenPaused, nil
	}
	select {
	case <-time.After(rest):
	case <-pause:
	case <-d.mirrors.hurry:
	case <-d.phases.onReaching(finishing):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

func (d *diskSender) sendTrackedChanges() error {
	for _, l := range d.layers {
		if l.tracked == nil {
			continue
		}
		changes, err := l.tracked.TakeChanges()
		if err != nil {
			return fmt.Errorf("disk %s: %w", l.disk.Target, err)
		}
		d.unsentChanges.Store(lengthOf(changes))
		if err := d.sendExtents(l, changes); err != nil {
			return err
		}
		d.unsentChanges.Store(0)
	}
	return nil
}

func lengthOf(extents iter.Seq[storage.Extent]) (bytes int64) {
	for extent := range extents {
		bytes += extent.Length
	}
	return bytes
}

// backlog returns how much the guest has written that the encoder does not have, and libvirt does not count.
func (d *diskSender) backlog() int64 {
	bytes := max(0, d.unsentChanges.Load()) + d.mirrors.backlog()
	for _, l := range d.layers {
		if l.tracked != nil {
			bytes += l.tracked.Pending()
		}
	}
	return bytes
}

func (d *diskSender) sendExtents(l *layer, extents iter.Seq[storage.Extent]) error {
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

func (d *diskSender) sendChunk(l *layer, chunk storage.Extent, buffer []byte) error {
	if err := l.image.Read(chunk.Offset, buffer); err != nil {
		return err
	}
	return d.encoder.Write(l.space, chunk.Offset, buffer)
}

// drainMirrors sends what is queued now, and not what joins the queue meanwhile.
func (d *diskSender) drainMirrors() error {
	for change := range d.mirrors.drain() {
		if err := d.sendMirrored(change); err != nil {
			return err
		}
	}
	return nil
}

func (d *diskSender) sendMirrored(c change) error {
	d.taken.Add(1)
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
