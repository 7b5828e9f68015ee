// Package switchover decides when a migrating guest pauses, and makes sure that the pause ends.
//
//	switchover.go  samples libvirt's job, and pauses the guest
//	queue.go       lets the guest run on while what is queued crosses the link
//	limit.go       steers QEMU's downtime limit, so that QEMU does not pause it first
//	pause.go       fails a handoff that keeps the guest paused for too long
package switchover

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
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/rpc"
)

// A Guest is what a switchover needs of the migrating domain.
type Guest interface {
	LimitedDomain
	Job() (virt.Job, error)
	Pause() error
}

// A Flow is the data's way from QEMU to the destination.
type Flow interface {
	// Silence is how long ago the peer was last heard.
	Silence() time.Duration
	// IsOutranked reports whether the link is taken by another guest, which is paused.
	IsOutranked() bool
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
	Traffic() Traffic
}

// Traffic is the totals of a flow so far.
type Traffic struct {
	// Packed is the size of all new data, reduced, and Crossed is how much of that the peer has.
	Packed, Crossed int64
	RoundTrips      int64
}

// Options are what a Switchover works with.
type Options struct {
	Guest     Guest
	Flow      Flow
	Limit     *Limit
	Phases    *phase.Progress
	Settings  *config.Settings
	Peer      string
	RoundTrip time.Duration

	MemoryBegun *syncx.Latch
	// Switched means post-copy, after which the guest cannot resume here.
	Switched *syncx.Latch
	// Paused is set by the switchover, and read by the other parts of the transfer.
	Paused *syncx.Latch
	// OnSample is given QEMU's progress while the guest runs.
	OnSample func(virt.Job)
	OnPause  func()
}

// A Switchover decides when the guest pauses, in WatchJob, and sees to it that the pause
// ends, in WatchPause.
type Switchover struct {
	Options
	lookNow syncx.Signal
	// limitSet means that QEMU will not pause the guest before we, or an operator's limit, say so.
	limitSet *syncx.Latch
	// hasDeadline means that max_downtime is in force.
	hasDeadline   atomic.Bool
	diskProcessed atomic.Int64
	// answers counts how often QEMU has said how far it is.
	answers atomic.Int64

	// These may be read once Paused is set.
	pausing  sync.Once
	pausedAt time.Time
	atPause  Traffic

	// These belong to WatchJob. Elapsed leaves out any time for which the link was down.
	iteration  adapt.Iteration
	elapsed    time.Duration
	sampledAt  time.Time
	pauseAsked bool
	// putOff is the backlog for which the pause was last put off, or nil.
	putOff *backlog
}

// New returns a switchover for which WatchJob and WatchPause are yet to be run.
func New(options Options) *Switchover {
	return &Switchover{Options: options, lookNow: syncx.NewSignal(), limitSet: syncx.NewLatch()}
}

// AwaitLimit gives WatchJob a moment to set QEMU's limit, and no more. A small guest's QEMU
// may be writing its last pages already, and then answers nothing until they are read.
func (s *Switchover) AwaitLimit() {
	s.lookNow.Raise()
	select {
	case <-s.limitSet.Done():
	case <-s.Paused.Done():
	case <-time.After(time.Second):
	}
}

// NotePause is for a guest that has paused, by anyone's doing. It can be repeated.
func (s *Switchover) NotePause() {
	s.pausing.Do(func() {
		fault.Reach(fault.Paused)
		s.pausedAt = time.Now()
		s.atPause = s.Flow.Traffic()
		s.Paused.Set()
		s.OnPause()
	})
}

// DescribePause adds the pause's figures to a report. The guest must have paused, and the transfer ended.
func (s *Switchover) DescribePause(record *control.Record, ended time.Time) {
	now := s.Flow.Traffic()
	record.DowntimeSeconds = ended.Sub(s.pausedAt).Seconds()
	record.LastChanges = now.Packed - s.atPause.Packed
	record.PauseBytes = now.Packed - s.atPause.Crossed
	record.PauseRoundTrips = now.RoundTrips - s.atPause.RoundTrips
}

// NoteSpinning is for a QEMU that goes through passes with nothing in them, and cannot end within its limit.
func (s *Switchover) NoteSpinning() { s.Limit.lift(s.Guest) }

// NoteLaterPass has the job sampled at once, since the start of a pass is the moment to pause.
func (s *Switchover) NoteLaterPass() { s.lookNow.Raise() }

// WatchJob samples libvirt's job until ctx ends, and pauses the guest when the time has come.
func (s *Switchover) WatchJob(ctx context.Context) error {
	s.sampledAt = time.Now()
	return syncx.Every(ctx, adapt.SampleEvery, s.lookNow, func() error { return s.sampleJob(ctx) })
}

func (s *Switchover) sampleJob(ctx context.Context) error {
	if s.MemoryBegun.IsSet() {
		defer s.limitSet.Set()
	}
	if s.Phases.Reached(phase.Finishing) {
		return nil
	}
	job, err := s.Guest.Job()
	if job.Cancelled {
		return rpc.Cancelled()
	}
	if s.Flow.Silence() < protocol.LinkDownAfter && !s.Flow.IsOutranked() {
		s.elapsed += time.Since(s.sampledAt)
	}
	s.sampledAt = time.Now()
	// If libvirt cannot say, it is ending the migration or is about to begin it.
	if isUnderWay := err == nil && job.Active; !isUnderWay {
		return nil
	}
	s.answers.Add(1)
	s.diskProcessed.Store(job.DiskProcessed)
	if s.pauseAsked || s.Paused.IsSet() {
		s.Limit.release(s.Guest, job)
		return nil
	}
	s.OnSample(job)
	return s.decide(ctx, job)
}

func (s *Switchover) decide(ctx context.Context, job virt.Job) error {
	remainder := s.Flow.TimeFor(job.MemoryRemaining + job.DiskRemaining + s.Flow.DiskBacklog())
	verdict := s.iteration.Observe(adapt.Progress{
		Elapsed: s.elapsed, Pass: job.Pass, DowntimeLimit: s.downtimeLimit(job),
		MemoryProcessed: job.MemoryProcessed, MemoryCovered: job.MemoryCovered, MemoryRemaining: job.MemoryRemaining,
		DiskProcessed: job.DiskProcessed, DiskRemaining: job.DiskRemaining,
		Remainder: remainder,
	})
	switch verdict {
	case adapt.Stop:
		hasCaughtUp := s.awaitCatchUp(ctx)
		// Before memory has begun, the next verdict would take another pass over the disks.
		if !hasCaughtUp && job.Pass > 0 && s.putsOffPause() {
			return nil
		}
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
func (s *Switchover) downtimeLimit(job virt.Job) time.Duration {
	mayChange := job.Pass > 0 || s.MemoryBegun.IsSet()
	operators := s.Limit.steer(s.Guest, job, mayChange)
	if operators != 0 {
		s.hasDeadline.Store(false)
		return operators
	}
	most := s.Settings.MaxDowntime.Duration
	s.hasDeadline.Store(mayChange && most > 0)
	return max(most-pipeline.SwitchoverTime, most/4)
}

// pauseGuest reports whether the guest has paused. The transfer's end must not wait for the call,
// since libvirt holds the domain's lock while it closes its connection to us.
func (s *Switchover) pauseGuest(ctx context.Context) bool {
	result := make(chan error, 1)
	go func() { result <- s.Guest.Pause() }()
	select {
	case err := <-result:
		return err == nil
	case <-ctx.Done():
		return false
	}
}
