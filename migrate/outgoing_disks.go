package migrate

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"
	"time"

	"handoff/reduce"
	"handoff/storage"
)

// While memory flows, disks rest between passes. A block that is rewritten meanwhile
// goes once, and a busy disk leaves memory most of the link.
const (
	restPerPass = 4
	leastRest   = 500 * time.Millisecond
	mostRest    = 10 * time.Second
	// Once the guest has stopped, each change is sent as it comes.
	restWhenStopped = 10 * time.Millisecond
)

func (o *outgoing) sendDisks() error {
	if err := o.awaitTurn(); err != nil {
		return err
	}
	if err := o.sendFiles(); err != nil {
		return err
	}
	for !o.memoryWaiting.isSet() {
		select {
		case <-o.mirrors.filled:
		case <-o.memoryWaiting.done:
		case <-o.ctx.Done():
			return nil
		}
		if err := o.drainMirrors(); err != nil {
			return err
		}
	}
	if err := o.encoder.Barrier(memorySpace, mirrorsReady); err != nil {
		return err
	}
	for last := false; !last; {
		last = o.lastPass.isSet()
		began := time.Now()
		if err := errors.Join(o.sendChanges(), o.drainMirrors()); err != nil {
			return err
		}
		o.disksCaughtUp.set()
		if err := o.rest(time.Since(began)); err != nil {
			return err
		}
	}
	o.disksSent.set()
	return nil
}

func (o *outgoing) rest(worked time.Duration) error {
	rest, stopped := min(max(restPerPass*worked, leastRest), mostRest), o.guestStopped.done
	if o.guestStopped.isSet() {
		rest, stopped = restWhenStopped, nil
	}
	select {
	case <-time.After(rest):
	case <-stopped:
	case <-o.mirrors.crowded:
	case <-o.lastPass.done:
	case <-o.ctx.Done():
	}
	return context.Cause(o.ctx)
}

// sendFiles makes the first pass over each file, and makes up for any base that
// turned out damaged at the destination.
func (o *outgoing) sendFiles() error {
	for _, layer := range o.layers {
		if layer.way == wayFile {
			if err := o.sendExtents(layer, layer.first); err != nil {
				return err
			}
		}
	}
	if err := o.encoder.Barrier(memorySpace, filesSent); err != nil {
		return err
	}
	if !slices.ContainsFunc(o.layers, func(l *outgoingLayer) bool { return l.seed != "" }) {
		return nil
	}
	answer, err := o.channel.call(o.ctx, request{Seeded: &struct{}{}})
	for _, layer := range o.layers {
		damaged := answer.Damaged[layer.space]
		if err != nil || layer.seed == "" || len(damaged) == 0 {
			continue
		}
		if slices.ContainsFunc(damaged, func(e storage.Extent) bool {
			return min(e.Offset, e.Length) < 0 || max(e.Offset, e.Length) > storage.MaxDiskSize
		}) {
			return errors.New("the peer asked for blocks that no disk has")
		}
		o.departure.warn("the destination's base for disk " + layer.disk.Target + " has changed since it was added, which costs bytes")
		err = o.sendExtents(layer, slices.Values(damaged))
	}
	return err
}

func (o *outgoing) sendChanges() error {
	for _, layer := range o.layers {
		if layer.tracked == nil {
			continue
		}
		changes, err := layer.tracked.TakeChanges()
		if err != nil {
			return fmt.Errorf("disk %s: %w", layer.disk.Target, err)
		}
		if err := o.sendExtents(layer, changes); err != nil {
			return err
		}
	}
	return nil
}

func (o *outgoing) sendExtents(layer *outgoingLayer, extents iter.Seq[storage.Extent]) error {
	var buffer []byte
	for extent := range extents {
		for chunk := range extent.Chunks() {
			o.content.Add(1)
			var err error
			if buffer = slices.Grow(buffer[:0], int(chunk.Length))[:chunk.Length]; layer.image.IsHole(chunk) {
				err = o.encoder.Zero(layer.space, chunk.Offset, chunk.Length)
			} else if err = layer.image.Read(chunk.Offset, buffer); err == nil {
				err = o.encoder.Write(layer.space, chunk.Offset, buffer)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// drainMirrors sends what is queued now, and not what joins the queue meanwhile.
func (o *outgoing) drainMirrors() error {
	for change := range o.mirrors.drain() {
		o.content.Add(1)
		layer := change.layer
		if change.data == nil {
			if err := o.encoder.Zero(layer.space, change.Offset, change.Length); err != nil {
				return err
			}
			continue
		}
		for piece := range layer.grid.Cut(change.Extent) {
			if err := o.encoder.Write(layer.space, piece.Offset, change.data[piece.Offset-change.Offset:][:piece.Length]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (o *outgoing) fileSizes() map[reduce.Space]int64 {
	sizes := map[reduce.Space]int64{}
	for _, layer := range o.layers {
		if layer.tracked != nil {
			sizes[layer.space] = layer.image.Size()
		} else if stat, err := os.Stat(layer.Path); err == nil && layer.way == wayMirror && layer.Format == storage.Raw {
			sizes[layer.space] = stat.Size()
		}
	}
	return sizes
}
