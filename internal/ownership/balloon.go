package ownership

import (
	"context"
	"errors"
	"time"
)

// ErrInflated means that a guest would leave with less memory than it should have.
var ErrInflated = errors.New("a trim has yet to give the guest its memory back, for which it must run; " +
	"see `handoff status`")

// NoteInflated has the daemon look whether a trim has left the guest's balloon inflated.
func (s Store) NoteInflated(uuid, name string) error {
	return s.Edit(uuid, func(record *GuestRecord) {
		record.Name = name
		record.Inflated = time.Now()
	})
}

// NoteDeflated undoes the NoteInflated of that time. A later one stays, since the guest has been restored meanwhile.
func (s Store) NoteDeflated(uuid string, inflated time.Time) error {
	return s.Edit(uuid, func(record *GuestRecord) {
		if record.Inflated.Equal(inflated) {
			record.Inflated = time.Time{}
		}
	})
}

// CheckDeflated fails while a trim may have some of the guest's memory.
func (r GuestRecord) CheckDeflated() error {
	if r.Inflated.IsZero() {
		return nil
	}
	return ErrInflated
}

// LockBalloon keeps all else of Handoff's from changing a guest's balloon.
func (s Store) LockBalloon(ctx context.Context, uuid string, timeout time.Duration) (*Lock, error) {
	return s.lockByte(ctx, uuid, balloonByte, timeout)
}

// NoteBalloonPolled comes before the polling of a guest's balloon is turned on. The caller calls done
// afterwards. Unless it has turned the polling off by then, or if it dies first, the daemon does so.
func (s Store) NoteBalloonPolled(uuid string) (done func(isOff bool), err error) {
	polling, err := s.lockByte(context.Background(), uuid, balloonByte, 0)
	if err != nil {
		return nil, err
	}
	if err := s.Edit(uuid, func(record *GuestRecord) { record.PollsBalloon = true }); err != nil {
		polling.Release()
		return nil, err
	}
	return func(isOff bool) {
		defer polling.Release()
		if isOff {
			// If this fails, the daemon turns the polling off once more, which does no harm.
			_ = s.Edit(uuid, func(record *GuestRecord) { record.PollsBalloon = false })
		}
	}, nil
}

// PutBackBalloon calls turnOff if the process that had a guest's balloon polled has left the polling on.
func (s Store) PutBackBalloon(uuid string, turnOff func() error) error {
	if s.isHeld(uuid, balloonByte) {
		return nil
	}
	polling, err := s.lockByte(context.Background(), uuid, balloonByte, 0)
	if err != nil {
		return err
	}
	defer polling.Release()
	if record, err := s.Load(uuid); err != nil || !record.PollsBalloon {
		return err
	}
	if err := turnOff(); err != nil {
		return err
	}
	return s.Edit(uuid, func(record *GuestRecord) { record.PollsBalloon = false })
}
