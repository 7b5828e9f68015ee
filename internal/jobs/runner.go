// Package jobs runs a host's long operations, and remembers how they ended. It knows when a job is tried, and a
// Worker knows how.
//
//	runner.go    starting jobs, and whose turn it is
//	outcome.go   what follows a try: the end, or a wait for the next
//	operator.go  pausing, resuming and aborting a job, and changing its bandwidth
//	follow.go    what a command sees of its jobs
//	incoming.go  the jobs that peers run towards this host
//	store.go     the jobs that outlast the daemon, and the history
package jobs

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/control"
)

const (
	// lookEvery is how often the next job in a queue asks whether the link has turned out to be fast.
	lookEvery = 100 * time.Millisecond
	// bootGrace is how long libvirt and the network may take to come up after the daemon.
	bootGrace = 5 * time.Minute
)

// A Worker does the work of jobs. Its methods, and all of a Try's but Run, return at once.
type Worker interface {
	// NewTry is given a job that is in doubt only to find out what its last try has done.
	NewTry(control.Job) Try
	// AtOnce returns how many jobs the link to a peer has shown that it has room for.
	AtOnce(peer string) int
}

// A Try is one attempt at a job.
type Try interface {
	Run() Result
	// Stop has Run return soon. It fails if that is too late.
	Stop(cause error) error
	// SetLimit takes bytes a second, or 0 for no limit.
	SetLimit(int64)
	// Transfer returns nil unless data is being sent.
	Transfer() *control.Transfer
}

// A Runner runs a host's outgoing jobs.
type Runner struct {
	ctx    context.Context
	store  Store
	worker Worker
	log    logrus.FieldLogger

	mu sync.Mutex
	// open has the jobs that have not ended, in the order in which they were started.
	open []*job
	// changed is closed, and replaced, whenever a job changes its state.
	changed chan struct{}
}

// The runner's lock guards a job.
type job struct {
	control.Job
	// try is nil unless the job is running, and stopCause unless an operator has stopped that try.
	try       Try
	stopCause error
	// wait is how long it last waited after a failure.
	wait time.Duration
	// atOnce is the most jobs that its link has shown room for.
	atOnce int
	// graceUntil is until when it is tried again even if its operator has not asked for that.
	graceUntil time.Time
	// asksToVerify means that an operator has asked for that since its try began.
	asksToVerify bool
	// unstored is why its latest state could not be stored, or nil.
	unstored error
}

// NewID returns an ID for a job or a batch.
func NewID() string {
	var id [8]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// NewRunner returns a runner that runs jobs until ctx ends.
func NewRunner(ctx context.Context, store Store, worker Worker, log logrus.FieldLogger) *Runner {
	return &Runner{ctx: ctx, store: store, worker: worker, log: log, changed: make(chan struct{})}
}

// Restore takes up the jobs that an earlier daemon left.
func (r *Runner) Restore() {
	left, _ := r.store.Open() // The status lists the records that cannot be read.
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, record := range left {
		j := r.add(record)
		if !j.IsInDoubt {
			j.graceUntil = time.Now().Add(bootGrace)
		}
	}
}

// add needs the lock. A job that another runner was running waits for its turn again.
func (r *Runner) add(record control.Job) *job {
	j := &job{Job: record, atOnce: 1}
	j.Transfer = nil
	if j.State == control.JobRunning {
		j.State, j.HasLostFigures = control.JobQueued, true
	}
	if !j.HasEnded() {
		r.open = append(r.open, j)
		go r.run(j)
	}
	return j
}

// Start starts all of the jobs, or none.
func (r *Runner) Start(orders []control.JobOrder) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, order := range orders {
		if err := r.checkNoRival(order); err != nil {
			return fmt.Errorf("domain %q: %w; no job was started", order.Name, err)
		}
	}
	_, err := r.start(orders)
	return err
}

// checkNoRival keeps one move from taking a guest once an operator has aborted another. Moves that are not lasting
// need no check, since the guest's lock refuses the second for good.
func (r *Runner) checkNoRival(order control.JobOrder) error {
	for _, other := range r.open {
		if order.Kind == control.ReplicaKind && other.Kind == order.Kind && other.UUID == order.UUID {
			return fmt.Errorf("it has a replica on %s already", other.Peer)
		}
		isRival := order.Kind == control.MoveKind && other.Kind == order.Kind && other.IsNamed(cmp.Or(order.UUID, order.Name))
		if isRival && (other.IsLasting() || order.IsLasting()) {
			return fmt.Errorf("job %s is to move it to %s already; `handoff abort` ends that", other.ID, other.Peer)
		}
	}
	return nil
}

// start needs the lock. A move that has a rival has ended at once.
func (r *Runner) start(orders []control.JobOrder) (started []*job, err error) {
	records := newRecords(orders)
	for i := range records {
		record := &records[i]
		if err := r.checkNoRival(record.JobOrder); err != nil {
			record.State, record.Ended, record.Problem = control.JobFailed, time.Now(), err.Error()
			record.Move = new(record.Outcome())
			record.Move.IsElsewhere = true
		}
	}
	if err := r.store.saveAll(slices.DeleteFunc(slices.Clone(records), control.Job.HasEnded)); err != nil {
		return nil, fmt.Errorf("store the job: %w", err)
	}
	for _, record := range records {
		started = append(started, r.add(record))
	}
	return started, nil
}

func newRecords(orders []control.JobOrder) (records []control.Job) {
	now := time.Now()
	for i, order := range orders {
		// The times differ, so that the order lasts through a restart.
		began := now.Add(time.Duration(i))
		records = append(records, control.Job{
			JobOrder: order, Direction: control.Outgoing, State: control.JobQueued, Started: began,
		})
	}
	return records
}

func (r *Runner) run(j *job) {
	for {
		try := r.awaitTurn(j)
		if try == nil {
			return
		}
		began := time.Now()
		result := try.Run()
		r.conclude(j, result, time.Since(began))
	}
}

// awaitTurn returns nil once the job or the runner has ended.
func (r *Runner) awaitTurn(j *job) Try {
	r.mu.Lock()
	defer r.mu.Unlock()
	for !j.HasEnded() && r.ctx.Err() == nil {
		var wake <-chan time.Time
		switch {
		case j.State == control.JobWaiting && time.Now().Before(j.NextTry):
			wake = time.After(time.Until(j.NextTry))
		case j.State == control.JobWaiting:
			r.enter(j, control.JobQueued)
			continue
		case j.State == control.JobQueued && j.IsInDoubt:
			return r.beginTry(j) // A review does not need the link.
		case j.State == control.JobQueued && r.isNext(j):
			if r.hasRoomFor(j) {
				return r.beginTry(j)
			}
			wake = time.After(lookEvery)
		}
		r.awaitChange(wake)
	}
	return nil
}

// awaitChange lets go of the lock meanwhile. It reports false if the timeout or the runner's end came first.
func (r *Runner) awaitChange(timeout <-chan time.Time) bool {
	changed := r.changed
	r.mu.Unlock()
	defer r.mu.Lock()
	select {
	case <-changed:
		return true
	case <-timeout:
	case <-r.ctx.Done():
	}
	return false
}

func (r *Runner) inBatch(batch string) []*job {
	return slices.DeleteFunc(slices.Clone(r.open), func(j *job) bool { return j.Batch != batch })
}

func (r *Runner) isNext(j *job) bool {
	isQueued := func(other *job) bool { return other.Batch == j.Batch && other.State == control.JobQueued }
	return r.open[slices.IndexFunc(r.open, isQueued)] == j
}

func (r *Runner) hasRoomFor(j *job) bool {
	j.atOnce = max(j.atOnce, r.worker.AtOnce(j.Peer))
	taken := 0
	for _, other := range r.inBatch(j.Batch) {
		other.atOnce = max(other.atOnce, j.atOnce)
		// A job that was paused under way keeps its turn, or the next would fill the line that it has freed.
		if other.State == control.JobRunning || other.State == control.JobPaused && other.Tries > 0 {
			taken++
		}
	}
	return taken < cmp.Or(j.AtOnce, j.atOnce)
}

func (r *Runner) beginTry(j *job) Try {
	j.try, j.asksToVerify = r.worker.NewTry(j.Job), false
	if j.Limit != nil {
		j.try.SetLimit(inBytes(*j.Limit))
	}
	if !j.IsInDoubt {
		j.Tries++
	}
	r.enter(j, control.JobRunning)
	return j.try
}

func inBytes(bits float64) int64 { return int64(bits / 8) }

// enter needs the lock. It stores and logs the job's new state, and wakes whoever waits for one.
func (r *Runner) enter(j *job, state control.JobState) {
	j.State = state
	if state != control.JobWaiting {
		j.NextTry = time.Time{}
	}
	if !slices.Contains(control.OpenJobStates(), state) {
		j.Ended = time.Now()
		r.open = slices.DeleteFunc(r.open, func(other *job) bool { return other == j })
	}
	r.save(j)
	logState(r.log, j.Job)
	close(r.changed)
	r.changed = make(chan struct{})
}

// save stores what a job is about to become, so that no crash has one tried again that an operator has stopped.
func (r *Runner) save(j *job) {
	record := j.Job
	switch {
	case errors.Is(j.stopCause, ErrPaused):
		record.State = control.JobPaused
	case j.stopCause != nil:
		record.State, record.Ended, record.Problem = control.JobAborted, time.Now(), j.stopCause.Error()
	case j.State == control.JobRunning && j.Kind == control.MoveKind:
		record.IsInDoubt = true // If the daemon dies now, nobody sees how this try ends.
	}
	var forgotten error
	if record.HasEnded() && r.store != "" {
		forgotten = r.store.Remember(record)
	}
	j.unstored = r.store.save(record)
	if err := errors.Join(forgotten, j.unstored); err != nil {
		r.log.WithField("job", j.ID).WithError(err).Warn("could not store the job's state")
	}
}

func logState(log logrus.FieldLogger, j control.Job) {
	entry := log.WithFields(logrus.Fields{
		"job": j.ID, "kind": j.Kind, "name": j.Name, "direction": j.Direction, "peer": j.Peer,
	})
	if j.Problem != "" && j.State != control.JobRunning {
		entry = entry.WithField("problem", j.Problem)
	}
	entry.Info("job is " + j.State)
}

// List returns the jobs that have not ended, oldest first.
func (r *Runner) List() []control.Job {
	r.mu.Lock()
	defer r.mu.Unlock()
	return describeAll(r.open)
}

// describeAll needs the lock.
func describeAll(all []*job) (records []control.Job) {
	for _, j := range all {
		records = append(records, j.describe())
	}
	return records
}

func (j *job) describe() control.Job {
	record := j.Job
	if j.try != nil {
		record.Transfer = j.try.Transfer()
	}
	return record
}
