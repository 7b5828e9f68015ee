package migrate

import (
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
	newPass := make(chan struct{}, 1) // never closed
	events, err := o.domain.Watch(func(event virt.Event) {
		switch event {
		case virt.Cancelling:
			o.fail(rpc.Cancelled())
		case virt.Stopped:
			o.noteStopped()
		case virt.LaterPass:
			fault.Reach(fault.LaterPass)
			o.firstPassDone.set()
			signal(newPass)
		}
	})
	if err != nil {
		return fmt.Errorf("listen to QEMU's events: %w", err)
	}
	o.spawn(func() error {
		events()
		return errors.New("lost this host's libvirtd")
	})
	o.spawn(func() error { return o.watchJob(newPass) })
	o.spawn(o.watchPause)
	return nil
}

// every calls sample at each tick or prompt, until the transfer ends or sample fails.
func (o *outgoing) every(prompt <-chan struct{}, sample func() error) error {
	ticker := time.NewTicker(adapt.SampleEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-prompt:
		case <-o.ctx.Done():
			return nil
		}
		if err := sample(); err != nil {
			return err
		}
	}
}

// watchPause is apart from watchJob, which libvirt may keep waiting at that very time.
func (o *outgoing) watchPause() error {
	limit := o.settings.PausedTimeout.Duration
	return o.every(nil, func() error {
		if o.guestStopped.isSet() && !o.offered.Load() && o.channel.session.Silence() >= limit {
			return fmt.Errorf("the link to peer %s has been dark for %s with the guest paused, so the guest stays here", o.channel.peer, limit)
		}
		if most := o.settings.MaxDowntime.Duration; o.hasDeadline.Load() && o.guestStopped.isSet() && !o.offered.Load() && time.Since(o.stoppedAt) > most {
			return fmt.Errorf("the guest was paused for longer than max_downtime, %s, so it stays here", most)
		}
		return nil
	})
}

func (o *outgoing) watchJob(newPass <-chan struct{}) error {
	var iteration adapt.Iteration
	var elapsed time.Duration
	last, stopAsked := time.Now(), false
	return o.every(newPass, func() error {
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
		// If libvirt cannot say, it is ending the migration or is about to begin it.
		if last = time.Now(); err != nil || !job.Active || stopAsked || o.guestStopped.isSet() {
			return nil //nolint:nilerr // as above
		}
		o.departure.update(func(s *control.Handoff) { s.Pass, s.RemainingBytes = job.Pass, job.MemoryRemaining+job.DiskRemaining })
		o.limitRate()
		if job.MemoryProcessed > 4<<20 {
			fault.Reach(fault.FirstPass)
		}
		limit := o.downtimeLimit(job)
		switch iteration.Observe(adapt.Progress{
			Elapsed: elapsed, Pass: job.Pass, DowntimeLimit: limit,
			MemoryProcessed: job.MemoryProcessed, MemoryRemaining: job.MemoryRemaining,
			DiskProcessed: job.DiskProcessed, DiskRemaining: job.DiskRemaining,
		}) {
		case adapt.Stop:
			stopAsked = o.stopGuest()
		case adapt.GiveUp:
			return errors.New("the guest changes too fast for its downtime limit on this link; raise max_downtime, or the limit from `virsh migrate-setmaxdowntime`")
		case adapt.GoOn:
		}
		return nil
	})
}

// downtimeLimit returns how long sending the last pass may take, or 0 for no limit.
func (o *outgoing) downtimeLimit(job virt.Job) time.Duration {
	// QEMU would stop the guest by how fast it can write, which deduplication inflates.
	const leaveItToUs = time.Millisecond
	// The rest of the pause: the queue, QEMU's devices, and Finish.
	const switchover = 400 * time.Millisecond
	own, _ := o.domain.DowntimeLimit() // none, if it cannot be had
	most := o.settings.MaxDowntime.Duration
	if most == 0 || own != 0 && (own != leaveItToUs || !o.hasDeadline.Load()) {
		o.hasDeadline.Store(false)
		return own
	}
	// By the first pass libvirt has noted the old limit, and will put it back.
	if own == 0 && job.Pass > 0 {
		o.hasDeadline.Store(o.domain.SetDowntimeLimit(leaveItToUs) == nil)
	}
	return max(most-switchover, most/4)
}

// stopGuest makes QEMU converge. libvirt counts a pause during a migration as part of
// it, and resumes the guest wherever it ends up.
func (o *outgoing) stopGuest() bool {
	// A connection of its own, which the transfer's end does not cut off half way.
	return withDomain(o.departure.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state != virt.Running {
			return nil
		}
		if err := domain.Suspend(); err != nil {
			return err
		}
		if state, _ = domain.State(); state == virt.Paused { // the migration had just failed
			return domain.Resume()
		}
		return nil
	}) == nil
}

func (o *outgoing) noteStopped() {
	o.stopping.Do(func() {
		fault.Reach(fault.Paused)
		o.stoppedAt = time.Now()
		o.guestStopped.set()
		o.departure.advance(control.Switching)
	})
}
