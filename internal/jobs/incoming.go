package jobs

import (
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/control"
)

// Incoming lists the warmings and pushes that peers are sending to this host. The zero value is empty.
type Incoming struct {
	mu  sync.Mutex
	all []*Arrival
}

// An Arrival is one try of a peer's job.
type Arrival struct {
	Order control.JobOrder
	// Transfer says how far it is, and Stop ends it.
	Transfer func() control.Transfer
	Stop     func(cause error)

	started time.Time
}

func (a *Arrival) describe() control.Job {
	return control.Job{
		JobOrder: a.Order, Direction: control.Incoming, State: control.JobRunning, Started: a.started,
		Transfer: new(a.Transfer()),
	}
}

// Add lists an arrival until end is called with its last state, which then goes into the history.
func (in *Incoming) Add(a *Arrival, store Store, log logrus.FieldLogger) (end func(control.JobState, error)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	a.started = time.Now()
	in.all = append(in.all, a)
	logState(log, a.describe())
	return func(state control.JobState, cause error) {
		record := a.describe()
		record.State, record.Ended = state, time.Now()
		record.SentBytes, record.Transfer = record.Transfer.SentBytes, nil
		if cause != nil {
			record.Problem = cause.Error()
		}
		logState(log, record)
		if err := store.Remember(record); err != nil {
			log.WithField("job", record.ID).WithError(err).Warn("could not add the job to the history")
		}
		in.mu.Lock()
		defer in.mu.Unlock()
		in.all = slices.DeleteFunc(in.all, func(other *Arrival) bool { return other == a })
	}
}

// List returns the arrivals, oldest first.
func (in *Incoming) List() (all []control.Job) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, a := range in.all {
		all = append(all, a.describe())
	}
	return all
}

// Abort ends the arrivals that an operator names.
func (in *Incoming) Abort(key string, cause error) (isFound bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, a := range in.all {
		if (control.Job{JobOrder: a.Order}).IsNamed(key) {
			a.Stop(cause)
			isFound = true
		}
	}
	return isFound
}
