package migrate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/virt"
	"handoff/migrate/rpc"
)

// The peer speaks every second, so this much silence is a link that is down.
const linkDownAfter = 2 * time.Second

func (o *outgoing) startWatchers() error {
	events, err := o.domain.Watch(o.ctx, func(event virt.Event) {
		switch event {
		case virt.Cancelling:
			o.fail(rpc.Cancelled())
		case virt.Stopped:
			o.noteStopped()
		case virt.Spinning:
			o.departure.limit.lift(o.domain)
		case virt.LaterPass:
			fault.Reach(fault.LaterPass)
			o.firstPassDone.set()
			signal(o.lookAtJob)
			signal(o.retune)
		}
	})
	if err != nil {
		return fmt.Errorf("listen to QEMU's events: %w", err)
	}
	o.spawn(func() error {
		events()
		return errors.New("lost this host's libvirtd")
	})
	o.spawn(o.watchJob)
	o.spawn(o.watchPause)
	return nil
}

// every calls sample at each tick or prompt, until ctx ends or sample fails.
func every(ctx context.Context, prompt <-chan struct{}, sample func() error) error {
	ticker := time.NewTicker(adapt.SampleEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-prompt:
		case <-ctx.Done():
			return nil
		}
		if err := sample(); err != nil {
			return err
		}
	}
}

func (o *outgoing) watchJob() error {
	var iteration adapt.Iteration
	var elapsed time.Duration
	last, stopAsked := time.Now(), false
	return every(o.ctx, o.lookAtJob, func() error {
		if o.memoryWaiting.isSet() {
			defer o.reined.set()
		}
		if o.lastPass.isSet() {
			return nil
		}
		job, err := o.domain.Job()
		if job.Cancelled {
			return rpc.Cancelled()
		}
		if o.channel.session.Silence() < linkDownAfter {
			elapsed += time.Since(last)
		}
		last = time.Now()
		// If libvirt cannot say, it is ending the migration or is about to begin it.
		if err != nil || !job.Active {
			return nil
		}
		o.diskProcessed.Store(job.DiskProcessed)
		if stopAsked || o.guestStopped.isSet() {
			o.departure.limit.release(o.domain, job)
			return nil
		}
		o.departure.update(func(s *control.Handoff) { s.Pass, s.RemainingBytes = job.Pass, job.MemoryRemaining+job.DiskRemaining })
		o.limitRate()
		if job.MemoryProcessed > 4<<20 {
			fault.Reach(fault.FirstPass)
		}
		limit := o.downtimeLimit(job)
		switch iteration.Observe(adapt.Progress{
			Elapsed: elapsed, Pass: job.Pass, DowntimeLimit: limit,
			MemoryProcessed: job.MemoryProcessed, MemoryCovered: job.MemoryCovered, MemoryRemaining: job.MemoryRemaining,
			Remainder:     time.Duration(float64(o.linkTime.Load()) * float64(job.MemoryRemaining+job.DiskRemaining) / (1 << 20)),
			DiskProcessed: job.DiskProcessed, DiskRemaining: job.DiskRemaining,
		}) {
		case adapt.Stop:
			o.awaitCatchUp()
			stopAsked = o.stopGuest()
		case adapt.GiveUp:
			return errors.New("the guest changes too fast for its downtime limit on this link; raise max_downtime, or the limit from `virsh migrate-setmaxdowntime`")
		case adapt.GoOn:
		}
		return nil
	})
}
