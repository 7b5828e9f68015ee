package migrate

import (
	"cmp"
	"math"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/migrate/rpc"
)

// tune runs the controller, and keeps a trace of it for the record.
func (o *outgoing) tune() error {
	if err := o.admitted.wait(o.ctx); err != nil {
		return err
	}
	began, expected := time.Now(), o.expectedData()
	return every(o.ctx, o.retune, func() error {
		now := o.encoder.tune(o.stage(), o.slack())
		now.Seconds = time.Since(o.departure.Started).Seconds()
		o.bandwidth.Store(int64(now.Bandwidth / 8))
		if now.Bandwidth > 0 {
			o.linkTime.Store(int64(now.R * (8 << 20) / now.Bandwidth * float64(time.Second)))
		}
		o.trace.add(now)
		stats := o.encoder.Stats()
		done := min(0.99, float64(stats.Input-stats.Zero)/float64(expected))
		o.departure.update(func(s *control.Handoff) {
			if s.Progress = done; done > 0.01 {
				s.SecondsLeft = time.Since(began).Seconds() * (1 - done) / done
			}
			s.InputBytes, s.SentBytes, s.Mode, s.Bandwidth = now.InputBytes, now.SentBytes, now.Mode, now.Bandwidth
		})
		return nil
	})
}

// expectedData is about how much of the first pass will not be zeroes.
func (o *outgoing) expectedData() int64 {
	bytes := max(1, o.qemu.residentMemory(o.memorySize))
	for _, layer := range o.layers {
		switch {
		case layer.way == wayFile:
			for extent := range layer.first {
				bytes += extent.Length
			}
		case layer.way == wayMirror, layer.disk.Carriage == mirrored && o.flags.Has(rpc.CopyAll):
			bytes += cmp.Or(layer.Allocated, layer.Size)
		}
	}
	return bytes
}

// slack is the time that QEMU needs for the rest of its first pass, even if that is all zeroes.
func (o *outgoing) slack() time.Duration {
	const zeroesPerSecond = 3 << 29
	if o.stage() != adapt.Nearing {
		return 0
	}
	return time.Duration(float64(max(0, o.memorySize-o.memoryPosition.Load())) / zeroesPerSecond * float64(time.Second))
}

func (o *outgoing) stage() adapt.Stage {
	switch {
	case o.firstPassDone.isSet() || o.guestStopped.isSet():
		return adapt.Ending
	case o.memoryWaiting.isSet() && o.memoryPosition.Load() >= o.dataEnd.Load():
		return adapt.Nearing
	}
	return adapt.Bulk
}

// limitRate applies libvirt's limit to the link as well. QEMU applies it to its own
// stream, but knows nothing of tracked disks or of pages that are read ahead.
func (o *outgoing) limitRate() {
	limits := []int64{o.settings.Bandwidth.BytesPerSecond / o.host.turns.sending(), o.askedSpeed}
	if speed, err := o.domain.SpeedLimit(); err == nil && speed != o.firstSpeed || o.askedSpeed == 0 {
		limits[1] = speed
	}
	limits = slices.DeleteFunc(limits, func(limit int64) bool { return limit <= 0 })
	o.channel.session.LimitBulk(slices.Min(append(limits, math.MaxInt64)))
}
