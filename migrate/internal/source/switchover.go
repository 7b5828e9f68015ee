package source

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"handoff/adapt"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// A migratingGuest is a guest, as far as the switchover goes.
type migratingGuest interface {
	limitedDomain
	Job() (virt.Job, error)
	Pause() error
}

// A flow is the data's way from QEMU to the destination.
type flow interface {
	// Silence is how long ago the peer was last heard.
	Silence() time.Duration
	// Lag is the age of the oldest data that the destination has not loaded.
	Lag() time.Duration
	// TimeFor is how long new data would take on the link, or 0 if that is not known.
	TimeFor(bytes int64) time.Duration
	// QueueTime is how long the link needs for what has been packed, and is not known to have crossed.
	QueueTime() time.Duration
	InLaterPass() bool
	// DiskBacklog is the writes that wait for the disks' next pass, and HurryDisks starts that.
	DiskBacklog() int64
	HurryDisks()
	// Taken rises as real content enters, and Delivered as anything leaves.
	Taken() int64
	Delivered() int64
	Traffic() traffic
}

// traffic is the totals of a flow so far.
type traffic struct {
	// packed is the size of all new data, reduced, and crossed is how much of that the peer has.
	packed, crossed int64
	roundTrips      int64
}

type switchoverOptions struct {
	guest     migratingGuest
	flow      flow
	limit     *qemuLimit
	phases    *phases
	settings  *config.Settings
	peer      string
	roundTrip time.Duration

	memoryBegun *syncx.Latch
	// switched means post-copy, after which the guest cannot resume here.
	switched *syncx.Latch
	// paused is the switchover's to set, and the other parts' to read.
	paused *syncx.Latch
	// onSample is given QEMU's progress while the guest runs.
	onSample func(virt.Job)
	onPause  func()
}

// A switchover decides when the guest pauses, in watchJob, and sees to it that the pause
// ends, in watchPause.
type switchover struct {
	switchoverOptions
	lookNow syncx.Signal
	// limitSet means that QEMU will not pause the guest before we, or an operator's limit, say so.
	limitSet *syncx.Latch
	// hasDeadline means that max_downtime is in force.
	hasDeadline   atomic.Bool
	diskProcessed atomic.Int64
	// answers counts how often QEMU has said how far it is.
	answers atomic.Int64

	// These may be read once paused is set.
	pausing  sync.Once
	pausedAt time.Time
	atPause  traffic

	// These belong to watchJob. Elapsed leaves out any time for which the link was down.
	iteration  adapt.Iteration
	elapsed    time.Duration
	sampledAt  time.Time
	pauseAsked bool
}

func newSwitchover(options switchoverOptions) *switchover {
	return &switchover{switchoverOptions: options, lookNow: syncx.NewSignal(), limitSet: syncx.NewLatch()}
}

// awaitLimit gives watchJob a moment to set QEMU's limit, and no more. A small guest's QEMU
// may be writing its last pages already, and then answers nothing until they are read.
func (s *switchover) awaitLimit() {
	s.lookNow.Raise()
	select {
	case <-s.limitSet.Done():
	case <-s.paused.Done():
	case <-time.After(time.Second):
	}
}

// notePause is for a guest that has paused, by anyone's doing. It can be repeated.
func (s *switchover) notePause() {
	s.pausing.Do(func() {
		fault.Reach(fault.Paused)
		s.pausedAt = time.Now()
		s.atPause = s.flow.Traffic()
		s.paused.Set()
		s.onPause()
	})
}

// describePause is for a guest that has paused, once its transfer has ended.
func (s *switchover) describePause(record *control.Record, ended time.Time) {
	now := s.flow.Traffic()
	record.DowntimeSeconds = ended.Sub(s.pausedAt).Seconds()
	record.LastChanges = now.packed - s.atPause.packed
	record.PauseBytes = now.packed - s.atPause.crossed
	record.PauseRoundTrips = now.roundTrips - s.atPause.roundTrips
}

func (s *switchover) noteSpinning() { s.limit.lift(s.guest) }

func (s *switchover) watchJob(ctx context.Context) error {
	s.sampledAt = time.Now()
	return syncx.Every(ctx, adapt.SampleEvery, s.lookNow, func() error { return s.sampleJob(ctx) })
}

func (s *switchover) sampleJob(ctx context.Context) error {
	if s.memoryBegun.IsSet() {
		defer s.limitSet.Set()
	}
	if s.phases.reached(finishing) {
		return nil
	}
	job, err := s.guest.Job()
	if job.Cancelled {
		return rpc.Cancelled()
	}
	if s.flow.Silence() < protocol.LinkDownAfter {
		s.elapsed += time.Since(s.sampledAt)
	}
	s.sampledAt = time.Now()
	// If libvirt cannot say, it is ending the migration or is about to begin it.
	if isUnderWay := err == nil && job.Active; !isUnderWay {
		return nil
	}
	s.answers.Add(1)
	s.diskProcessed.Store(job.DiskProcessed)
	if s.pauseAsked || s.paused.IsSet() {
		s.limit.release(s.guest, job)
		return nil
	}
	s.onSample(job)
	if job.MemoryProcessed > socketBuffers {
		fault.Reach(fault.FirstPass)
	}
	return s.decide(ctx, job)
}

func (s *switchover) decide(ctx context.Context, job virt.Job) error {
	remainder := s.flow.TimeFor(job.MemoryRemaining + job.DiskRemaining + s.flow.DiskBacklog())
	verdict := s.iteration.Observe(adapt.Progress{
		Elapsed: s.elapsed, Pass: job.Pass, DowntimeLimit: s.downtimeLimit(job),
		MemoryProcessed: job.MemoryProcessed, MemoryCovered: job.MemoryCovered, MemoryRemaining: job.MemoryRemaining,
		DiskProcessed: job.DiskProcessed, DiskRemaining: job.DiskRemaining,
		Remainder: remainder,
	})
	switch verdict {
	case adapt.Stop:
		s.awaitCatchUp(ctx)
		s.awaitShortQueue(ctx, remainder)
		s.pauseAsked = s.pauseGuest(ctx)
	case adapt.GiveUp:
		return errors.New("the guest changes too fast for its downtime limit on this link; " +
			"raise max_downtime, or the limit from `virsh migrate-setmaxdowntime`")
	case adapt.GoOn:
	}
	return nil
}

// downtimeLimit returns how long sending the last pass may take, or 0 for no limit.
func (s *switchover) downtimeLimit(job virt.Job) time.Duration {
	mayChange := job.Pass > 0 || s.memoryBegun.IsSet()
	operators := s.limit.steer(s.guest, job, mayChange)
	if operators != 0 {
		s.hasDeadline.Store(false)
		return operators
	}
	most := s.settings.MaxDowntime.Duration
	s.hasDeadline.Store(mayChange && most > 0)
	return max(most-pipeline.SwitchoverTime, most/4)
}

// awaitCatchUp lets the guest run while the disks' backlog goes, and while older passes are still on
// their way or are being loaded. It does not wait for long, since the link may simply be that slow.
func (s *switchover) awaitCatchUp(ctx context.Context) {
	const usualLag, limit = 120 * time.Millisecond, 3 * time.Second
	for deadline := time.Now().Add(limit); time.Now().Before(deadline) && ctx.Err() == nil; time.Sleep(encoderPoll) {
		if s.flow.TimeFor(s.flow.DiskBacklog()) > usualLag {
			s.flow.HurryDisks()
		} else if s.flow.Lag() <= usualLag+s.roundTrip {
			return
		}
	}
}

// awaitShortQueue is for a guest that changes little. QEMU gets through its passes before the link has
// carried the first of them, so they are not late yet, and would all be downtime.
func (s *switchover) awaitShortQueue(ctx context.Context, remainder time.Duration) {
	// The peer acknowledges every 50 ms, so a shorter queue cannot be told from an empty one.
	const little, shortQueue, limit = 100 * time.Millisecond, 50 * time.Millisecond, 300 * time.Millisecond
	if remainder > little {
		return // It would fill the queue again meanwhile.
	}
	deadline := time.Now().Add(limit)
	for s.flow.QueueTime() > shortQueue+s.roundTrip && time.Now().Before(deadline) && ctx.Err() == nil {
		time.Sleep(encoderPoll)
	}
}

// pauseGuest reports whether it has. The transfer's end must not wait for it, since libvirt
// holds the domain's lock while it takes leave of us.
func (s *switchover) pauseGuest(ctx context.Context) bool {
	result := make(chan error, 1)
	go func() { result <- s.guest.Pause() }()
	select {
	case err := <-result:
		return err == nil
	case <-ctx.Done():
		return false
	}
}
