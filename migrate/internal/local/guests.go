package local

import (
	"cmp"
	"context"
	"errors"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/locate"
)

// ErrAborted is the cause of what `handoff abort` has ended. Peers know it by its words.
var ErrAborted = errors.New("an operator aborted the handoff")

// Guests has each guest's record and lock.
func (h *Host) Guests() ownership.Store { return ownership.Store(h.StateDir) }

// Journal has the handoffs that are not settled.
func (h *Host) Journal() journal.Journal { return journal.Journal(h.StateDir) }

// Finder locates the guests that have left.
func (h *Host) Finder() locate.Finder {
	return locate.Finder{StateDir: h.StateDir, Settings: h.Settings().Config}
}

// CheckDeparture fails unless a guest is this host's to send. It does not look at the lock.
func (h *Host) CheckDeparture(ctx context.Context, uuid string, isStopped bool) error {
	if err := h.checkFence(uuid); err != nil {
		return err
	}
	if err := h.Journal().CheckDeparture(uuid, !isStopped); err != nil || !isStopped {
		return err
	}
	return h.Finder().CheckCopy(ctx, uuid)
}

// CheckIdle is for reading a running guest without its lock, so that a move can begin meanwhile.
func (h *Host) CheckIdle(uuid string) error {
	if h.Guests().IsLocked(uuid) {
		return ownership.ErrLocked
	}
	if err := cmp.Or(h.checkFence(uuid), h.CheckNoOverlays(uuid)); err != nil {
		return err
	}
	return h.Journal().CheckDeparture(uuid, true)
}

func (h *Host) checkFence(uuid string) error {
	record, _ := h.Guests().Load(uuid) // The journal's checks report a record that cannot be read.
	return record.CheckFence()
}

// CheckNoOverlays fails until those of a guest's last move have been merged.
func (h *Host) CheckNoOverlays(uuid string) error {
	record, _ := h.Guests().Load(uuid) // The journal's checks report a record that cannot be read.
	return record.CheckNoOverlays()
}

// ReplicaOf returns the job that keeps a guest's replica, or nil.
func (h *Host) ReplicaOf(uuid string) *control.Job {
	open, _ := h.History().Open() // The status lists the records that cannot be read.
	for _, job := range open {
		if job.Kind == control.ReplicaKind && job.UUID == uuid {
			return &job
		}
	}
	return nil
}

// ReplicaOn is ReplicaOf for a replica at one peer.
func (h *Host) ReplicaOn(peer, uuid string) *control.Job {
	job := h.ReplicaOf(uuid)
	if job == nil || ownership.PeerOf(job.JobOrder).NameIn(h.Settings().Config) != peer {
		return nil
	}
	return job
}

// A Point is one of a replica that has a guest's disks as they are now, or as they are beneath their overlays.
type Point struct {
	// ID is "" for a check.
	ID      string
	Targets []string
	// CheckUnchanged is for a guest that is shut off. It fails if the point no longer has its disks.
	CheckUnchanged func() error
}

// IsElsewhere reports whether a refusal means that another move has the guest, or has taken it.
func IsElsewhere(refusal error) bool {
	return errors.Is(refusal, ownership.ErrLocked) || errors.Is(refusal, journal.ErrUnsettled) ||
		errors.Is(refusal, locate.ErrElsewhere) || errors.Is(refusal, ownership.ErrFenced)
}

// An Ending is how an outgoing handoff has ended, for the job that began it.
type Ending struct {
	// Outcome is empty if it is not known yet.
	Outcome commit.Outcome
	// IsConfirmed means that the destination has acted on it.
	IsConfirmed bool
	// Problem is why the handoff is not settled, if it is not.
	Problem string
	// Cause is why it failed. It is nil if it was libvirt that gave up, whose own error says more.
	Cause error
	// HasSent means that both hosts had accepted it.
	HasSent bool
	// Report is empty if it failed before it had an ID.
	Report control.Record
}
