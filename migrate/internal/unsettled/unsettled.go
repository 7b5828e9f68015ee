// Package unsettled is what the source and the destination both keep of a handoff until it is settled: how operators
// hear of it, and its place in the daemon's list.
//
// How a handoff is settled is not here. The two ends have different state machines, in package commit, and different
// work to do for them.
package unsettled

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/syncx"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/notify"
)

// ErrUnderWay refuses an operator's decision on a handoff whose transfer has not ended.
var ErrUnderWay = errors.New("the handoff is under way; to stop it, run `handoff abort`")

// A Handoff is embedded in the Settlement of each end. Its fields never change, and need no lock.
type Handoff struct {
	journal.Handoff
	Host     *local.Host
	Progress *notify.Status
	Scripts  *notify.Scripts
	// Settled is set once the handoff has left the journal and the list.
	Settled *syncx.Latch
}

// New returns a handoff that is being prepared.
func New(host *local.Host, handoff journal.Handoff, direction control.Direction, scripts *notify.Scripts) Handoff {
	return Handoff{
		Handoff:  handoff,
		Host:     host,
		Progress: notify.NewStatus(handoff, direction, host.Log),
		Scripts:  scripts,
		Settled:  syncx.NewLatch(),
	}
}

// Status returns the handoff as `handoff status` shows it.
func (h *Handoff) Status() control.Handoff {
	status := h.Progress.Read()
	status.Peer = h.PeerName()
	if down := status.LinkDown; down != nil && status.Phase == control.Switching {
		left := h.Host.Settings().PausedTimeout.Seconds() - down.Seconds
		down.SecondsLeft = max(0, min(down.SecondsLeft, left))
	}
	return status
}

// Remember adds the handoff to this host's history. problem is "" if the guest has moved.
func (h *Handoff) Remember(sent int64, ended time.Time, problem string) {
	status := h.Status()
	job := control.Job{
		JobOrder:  control.JobOrder{ID: h.ID, Kind: control.MoveKind, Name: h.Domain, UUID: h.UUID, Peer: status.Peer},
		Direction: status.Direction, State: control.JobDone, Started: h.Started, Ended: ended,
		Problem: problem, Warnings: status.Warnings, SentBytes: sent, Handoffs: []string{h.ID},
	}
	if strings.Contains(problem, local.ErrAborted.Error()) || strings.Contains(problem, jobs.ErrPaused.Error()) {
		job.State = control.JobAborted
	} else if problem != "" {
		job.State = control.JobFailed
	}
	if err := h.Host.History().Remember(job); err != nil {
		h.Progress.Log.WithError(err).Warn("could not add the handoff to the history")
	}
}

// PeerName returns the name that the peer has now, which may not be the one in the journal.
func (h *Handoff) PeerName() string { return h.Other().NameIn(h.Host.Settings().Config) }

// FreeRoom releases the disk space that was set aside for the records which settling writes.
func (h *Handoff) FreeRoom() {
	_ = h.Host.Guests().FreeRoom(h.ID) // If this fails, the disk may have room for those records anyway.
}

// An oldEntry is a *journal.Outgoing or a *journal.Incoming.
type oldEntry interface {
	journal.Entry
	NoteKey(*config.Config) bool
	Logger(logrus.FieldLogger) logrus.FieldLogger
}

// TakeUp is for a record that an earlier daemon left. It adds the peer's key if the record lacks it, and sets room
// aside as far as the disk allows.
func TakeUp(host *local.Host, record oldEntry) {
	isChanged := record.NoteKey(host.Settings().Config)
	if err := host.Journal().TakeUp(record, isChanged); err != nil {
		record.Logger(host.Log).WithError(err).Warn("could not take room for the handoff's records")
	}
}

// A List has the settlements of one direction. The zero value is empty.
type List[S any] struct {
	mu   sync.Mutex
	byID map[string]*S
}

// Add lists the settlement of the handoff with this ID.
func (l *List[S]) Add(id string, settlement *S) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byID == nil {
		l.byID = map[string]*S{}
	}
	l.byID[id] = settlement
}

// All returns the settlements, in no order.
func (l *List[S]) All() []*S {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.byID))
}

// Find returns nil for a handoff that is settled already, or never began.
func (l *List[S]) Find(id string) *S {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byID[id]
}

// Forget takes a handoff whose outcome has been carried out from the journal, and then from the list.
func (l *List[S]) Forget(h *Handoff, record journal.Entry, outcome commit.Outcome) error {
	if err := h.Host.Journal().Remove(record); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.byID, h.ID)
	h.Settled.Set()
	h.Progress.Log.WithField("guest_at", outcome).Info("handoff is settled")
	return nil
}
