package journal

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/internal/ownership"
	"handoff/migrate/commit"
	"handoff/storage"
)

// ErrUnsettled means that another host may have the guest, or that its disks here are not whole.
var ErrUnsettled = errors.New("is not settled")

func (h Handoff) unsettled() error {
	return fmt.Errorf("handoff %s of this domain with peer %s %w; see `handoff status`", h.ID, h.Peer, ErrUnsettled)
}

func (r Outgoing) mayHaveLeft() bool { return r.State.Offered && r.State.Outcome != commit.Stay }

// checkReadable fails if a record of the guest's is damaged, or with orUnknown one whose guest is not known.
func (c Contents) checkReadable(uuid string, orUnknown bool) error {
	for _, damaged := range c.Damaged {
		if damaged.UUID == uuid || damaged.UUID == "" && orUnknown {
			return damaged.Err()
		}
	}
	return nil
}

// checkAllReadable is checkReadable for the guest's own record too, which must name no promotion either.
func (j Journal) checkAllReadable(contents Contents, uuid string, orUnknown bool) error {
	if err := contents.checkReadable(uuid, orUnknown); err != nil {
		return err
	}
	record, err := j.guests().Load(uuid)
	if record.Promotion != "" {
		return ownership.ErrBeingPromoted
	}
	return err
}

// CheckStart fails if starting a domain here could run it twice, or on half a disk.
func (j Journal) CheckStart(uuid string) error {
	contents := j.Load()
	for _, record := range contents.Outgoing {
		if record.UUID == uuid && record.mayHaveLeft() {
			return record.unsettled()
		}
	}
	for _, record := range contents.Incoming {
		if record.UUID == uuid && !record.State.Done && record.State.Outcome != commit.Move {
			return record.unsettled()
		}
	}
	if j.guests().IsMerging(uuid) {
		return fmt.Errorf("%w; try again in a moment", ownership.ErrHasOverlays)
	}
	return j.checkAllReadable(contents, uuid, true)
}

// IsArriving reports whether an incoming handoff may still need the guest's files to stay as they are.
func (j Journal) IsArriving(uuid string) bool {
	return slices.ContainsFunc(j.Load().Incoming, func(r Incoming) bool { return r.UUID == uuid && !r.State.Done })
}

// CheckDeparture fails unless the journal lets this host send a guest on. A guest that runs here is evidently the
// copy that lives. So it may leave despite an earlier migration that is not settled, or a record that names no guest.
func (j Journal) CheckDeparture(uuid string, runs bool) error {
	contents := j.Load()
	for _, record := range contents.Outgoing {
		if record.UUID == uuid && record.mayHaveLeft() && (!runs || record.IsStopped) {
			return record.unsettled()
		}
	}
	for _, record := range contents.Incoming {
		if record.UUID == uuid && !record.State.Done {
			return record.unsettled()
		}
	}
	return j.checkAllReadable(contents, uuid, !runs)
}

// CheckNoneOutgoing fails until all of a guest's handoffs from this host have settled.
func (j Journal) CheckNoneOutgoing(uuid string) error {
	for _, record := range j.Load().Outgoing {
		if record.UUID == uuid {
			return record.unsettled()
		}
	}
	return nil
}

// CheckReturn fails if a guest may not come to this host. Until this host is done with the guest's departure, it
// might take the definition or the records of the returning guest for those that were left.
func (j Journal) CheckReturn(uuid string) error {
	contents := j.Load()
	for _, record := range contents.Outgoing {
		if record.UUID == uuid && record.IsStopped && !record.State.Restored {
			return fmt.Errorf("handoff %s, which took this guest from there, is not settled; "+
				"see `handoff status` there", record.ID)
		}
	}
	return j.checkAllReadable(contents, uuid, false)
}

// MayHaveLeft reports whether an outgoing handoff has yet to settle where the guest is.
func (j Journal) MayHaveLeft(uuid string) bool {
	contents := j.Load()
	for _, record := range contents.Outgoing {
		if record.UUID == uuid && record.State.Offered && (record.mayHaveLeft() || !record.State.Restored) {
			return true
		}
	}
	return contents.checkReadable(uuid, false) != nil
}

// CheckSettled is for a handoff that the daemon does not know. It fails if that is because its record is damaged.
func (j Journal) CheckSettled(id string) error {
	for _, damaged := range j.Load().Damaged {
		if damaged.ID == id || damaged.ID == "" {
			return damaged.Err()
		}
	}
	return nil
}

// CheckRoom is for a check, and fails if Begin is sure to find the disk full. It leaves no file.
func (j Journal) CheckRoom() error {
	file, err := storage.Scratch(string(j))
	if err == nil {
		defer file.Close()
		err = unix.Fallocate(int(file.Fd()), 0, 0, settlingRoom)
	}
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return fmt.Errorf("%s has no space left for the handoff's records; free some", j)
	}
	return nil
}
