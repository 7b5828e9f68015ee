package migrate

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/virt"
	"handoff/migrate/commit"
)

// tellLimit bounds one try at telling the destination, so that an operator's
// decision or a new handoff never waits long behind it.
const tellLimit = 15 * time.Second

// A departure is the source's record of a handoff, and its commit.SourceWorld.
type departure struct {
	heading
	*notice
	host   *Host
	herald *herald
	// abort is nil for a departure that was found in the journal.
	abort func() error
	limit qemuLimit
	// superseded means that a later migration of the guest has begun here.
	superseded atomic.Bool
	ended      atomic.Bool
	told       latch
	settled    latch

	mu      sync.Mutex
	record  departureRecord
	machine commit.Source
	channel *channel // the transfer's own, for the first try
}

func (h *Host) addDeparture(record departureRecord, abort func() error) *departure {
	d := &departure{
		heading: record.heading, notice: newNotice(record.heading, control.Outgoing, h.Log), host: h,
		herald: h.newHerald(record.heading, commit.Stay), told: newLatch(), settled: newLatch(), record: record, abort: abort,
	}
	d.machine = commit.Source{SourceState: record.State, World: d}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.departures[d.ID] = d
	return d
}

// supersede settles a guest's earlier departures before a new one starts. The
// guest is evidently here, and the same peer must first drop its old copy.
func (h *Host) supersede(ctx context.Context, uuid, peer string) error {
	departures, _ := h.unsettled()
	for _, d := range departures {
		if d.UUID != uuid {
			continue
		}
		if d.superseded.Store(true); d.Peer != peer {
			continue
		}
		select {
		case <-d.settled.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(2 * tellLimit):
			return fmt.Errorf("the earlier handoff %s of this domain is not settled: %s", d.ID, d.read().Problem)
		}
	}
	return nil
}

func (d *departure) locked(do func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return do()
}

// journal comes before either host changes anything.
func (d *departure) journal(disks []diskOffer) error {
	return d.locked(func() error {
		for _, disk := range disks {
			if disk.Carriage == mirrored {
				d.record.Mirrors = append(d.record.Mirrors, virt.Mirror{Target: disk.Target, Job: disk.Export})
			}
		}
		d.record.Libvirtd = virt.DaemonPID()
		return d.Save(commit.SourceState{})
	})
}

func (d *departure) offer(leftBehind []string) error {
	return d.locked(func() error {
		d.record.LeftBehind, d.record.QEMU.Line = leftBehind, lastMigration(d.record.QEMU.readLog())
		return d.machine.Offer()
	})
}

// beginSettling takes over the transfer's channel, if that is still of use.
func (d *departure) beginSettling(c *channel) {
	d.mu.Lock()
	d.channel = c
	d.mu.Unlock()
	d.ended.Store(true)
	d.advance(control.Settling)
	d.host.keepTrying(func() bool {
		err := d.locked(d.machine.Settle)
		if err != nil && (!errors.Is(err, commit.ErrPending) || !d.told.isSet()) {
			d.stuck(err, errors.Is(err, commit.ErrUnknown))
		}
		return err == nil
	})
}

func (d *departure) force(outcome commit.Outcome) error {
	if !d.ended.Load() {
		return errors.New("the handoff is under way; to stop it, run `handoff abort`")
	}
	return d.locked(func() error {
		switch {
		case d.told.isSet():
			return errors.New("the outcome is not in doubt")
		case outcome == commit.Move && (d.record.QEMU.lives() || d.machine.Outcome == commit.Stay):
			return errors.New("the guest has stayed on this host, so the destination's copy is out of date")
		}
		d.log.WithField("keep", outcome).Warn("an operator decided the handoff")
		return d.machine.Decide(outcome)
	})
}

func (d *departure) Save(state commit.SourceState) error {
	d.record.State = state
	return durable.Save(d.host.journal.departurePath(d.ID), d.record)
}

func (d *departure) Forget() error {
	if err := durable.Remove(d.host.journal.departurePath(d.ID)); err != nil {
		return err
	}
	d.host.mu.Lock()
	defer d.host.mu.Unlock()
	delete(d.host.departures, d.ID)
	d.settled.set()
	d.log.WithField("guest_at", d.machine.Outcome).Info("handoff is settled")
	return nil
}

func (d *departure) Fate() (fate commit.Fate, err error) {
	qemu := d.record.QEMU
	switch {
	case !qemu.lives() && endedByMigration(qemu.readLog(), qemu.Line):
		return commit.Migrated, nil
	case d.superseded.Load():
		return commit.Survived, nil
	case !qemu.lives():
		return commit.Vanished, nil
	}
	err = d.whenIdle(func(virt.Domain, virt.State) error {
		fate = commit.Survived
		return nil
	})
	return fate, err
}

// whenIdle calls use if our QEMU lives and libvirt is done with the migration.
func (d *departure) whenIdle(use func(virt.Domain, virt.State) error) error {
	return withDomain(d.host.ctx, d.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return commit.ErrPending // QEMU is on its way out
		}
		job, err := domain.Job()
		if err == nil {
			state, err = domain.State() // it may have changed as the job ended
		}
		if err != nil {
			return err
		}
		if job.Active || state == virt.Off || !d.record.QEMU.lives() {
			return commit.ErrPending
		}
		return use(*domain, state)
	})
}

func (d *departure) Restore(outcome commit.Outcome) error {
	err := d.restore(outcome)
	if err == nil {
		d.herald.end(outcome)
	}
	return err
}

func (d *departure) restore(outcome commit.Outcome) error {
	if outcome == commit.Move {
		for _, path := range d.record.LeftBehind {
			if err := d.host.leftDisks.Record(d.UUID, path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		if err := d.host.Caches.NoteLeft(d.UUID, d.Domain, d.record.LeftBehind); err != nil {
			d.log.WithError(err).Warn("the disks that the guest left will not seed its return")
		}
		return nil
	}
	if !d.record.QEMU.lives() || d.superseded.Load() {
		return nil
	}
	// libvirt resumes the guest itself, unless it or virsh died at the wrong moment.
	return d.whenIdle(func(domain virt.Domain, state virt.State) error {
		if d.record.WasRunning && state == virt.PausedByMigration {
			if err := domain.Resume(); err != nil {
				return err
			}
		}
		if err := d.limit.restore(domain); err != nil {
			d.log.WithError(err).Warn("could not put QEMU's downtime limit back")
		}
		for _, mirror := range d.record.Mirrors {
			if virt.DaemonPID() == d.record.Libvirtd {
				break
			}
			if err := domain.DropMirror(mirror); err != nil {
				d.warn(err.Error())
			}
		}
		return nil
	})
}

func (d *departure) Tell(outcome commit.Outcome) (err error) {
	ctx, cancel := context.WithTimeout(d.host.ctx, tellLimit)
	defer cancel()
	c := d.channel
	if d.channel = nil; c == nil || c.ctx.Err() != nil {
		c, err = dial(ctx, d.host.config().Config, d.Peer)
	}
	var answer reply
	if err == nil {
		defer c.close()
		answer, err = c.call(ctx, request{Settle: &settleRequest{d.ID, outcome}})
	}
	// A peer that was removed is owed nothing, unless it holds the only copy.
	if err != nil && (outcome == commit.Move || !errors.Is(err, errNoSuchPeer)) {
		return fmt.Errorf("the guest belongs at the %s, and the destination has yet to confirm that: %w", outcome, err)
	}
	if answer.Warning != "" {
		d.warn(answer.Warning)
	}
	d.told.set()
	return nil
}
