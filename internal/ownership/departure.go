package ownership

import (
	"errors"
	"slices"
	"time"

	"handoff/internal/jobs"
)

// A Departure says where a guest went.
type Departure struct {
	Peer Peer      `json:"peer"`
	Time time.Time `json:"time"`
	// Handoff is the one that took it. There is none if the peer started a definition of its own.
	Handoff string `json:"handoff,omitempty"`
	// WasShutOff means that it did not run when it left.
	WasShutOff bool `json:"shut_off,omitempty"`
	// Undefines means that the guest was to leave no definition here.
	Undefines bool `json:"undefines,omitempty"`
	// IsUndefined means that it was seen to have left none. Any that is here later was put here on purpose, as when
	// oVirt or Nova restarts the guest of a host that has died.
	IsUndefined bool `json:"undefined,omitempty"`

	// libvirt's hook is told of a migration that comes in, and then of a start like any other. Returning is set
	// between the two, and MayBeBack from then until the daemon has seen how the migration ended.
	Returning time.Time `json:"returning,omitzero"`
	MayBeBack bool      `json:"may_be_back,omitempty"`
}

// IsReturning reports whether a start is that of a migration which brings the guest back without Handoff.
func (d Departure) IsReturning() bool {
	const limit = 10 * time.Second // No start follows a migration with --offline, or one that fails at once.
	return time.Since(d.Returning).Abs() < limit
}

// NoteReturning is for a migration that libvirt begins to receive. One of Handoff's own holds the lock.
func (s Store) NoteReturning(uuid string) error {
	if record, err := s.Load(uuid); err != nil || record.Departure == nil || s.IsLocked(uuid) {
		return err
	}
	return s.EditDeparture(uuid, func(d *Departure) { d.Returning = time.Now() })
}

// NoteMayBeBack is for the start that follows NoteReturning.
func (s Store) NoteMayBeBack(uuid string) error {
	return s.EditDeparture(uuid, func(d *Departure) {
		d.Returning = time.Time{}
		d.MayBeBack = true
	})
}

// Reclaim is the record's method of that name, for a generation that begins now.
func (s Store) Reclaim(uuid string, heard *Generation) error {
	return s.Edit(uuid, func(record *GuestRecord) { record.Reclaim(jobs.NewID(), time.Now(), heard) })
}

// EditDeparture does nothing for a guest that has not left.
func (s Store) EditDeparture(uuid string, change func(*Departure)) error {
	return s.Edit(uuid, func(record *GuestRecord) {
		if record.Departure != nil {
			change(record.Departure)
		}
	})
}

// maxDepartures bounds the records of guests that have left nothing here. Those only help other hosts
// to locate the guest.
const maxDepartures = 1000

// DropOldDepartures keeps the number of records within a bound.
func (s Store) DropOldDepartures(records []GuestRecord) (err error) {
	gone := slices.DeleteFunc(slices.Clone(records), func(r GuestRecord) bool {
		return r.Departure == nil || !r.Departure.IsUndefined || r.Move != nil || len(r.Overlays) > 0
	})
	slices.SortFunc(gone, func(a, b GuestRecord) int { return a.Departure.Time.Compare(b.Departure.Time) })
	for _, old := range gone[:max(0, len(gone)-maxDepartures)] {
		err = errors.Join(err, s.Edit(old.UUID, func(record *GuestRecord) {
			if record.Departure != nil && record.Departure.IsUndefined {
				record.Departure, record.Generation, record.Latest, record.Fence = nil, nil, nil, nil
			}
		}))
	}
	return err
}
