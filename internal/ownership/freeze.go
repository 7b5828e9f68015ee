package ownership

import (
	"context"
	"errors"
)

// A Freeze is one of a guest's file systems that we have asked its agent for, and have not seen the end of.
type Freeze struct {
	// DomainID is libvirt's number for that run of the guest. The freeze ends with it.
	DomainID int32 `json:"domain_id"`
}

// NoteFreeze comes before a guest is frozen. The caller calls done afterwards. Unless it has thawed the guest by then,
// or if it dies first, the daemon does so.
func (s Store) NoteFreeze(ctx context.Context, uuid string, freeze Freeze) (done func(isThawed bool), err error) {
	freezing, err := s.lockByte(ctx, uuid, freezeByte, LockTimeout)
	if err != nil {
		return nil, err
	}
	if err := s.Edit(uuid, func(record *GuestRecord) { record.Freeze = &freeze }); err != nil {
		freezing.Release()
		return nil, err
	}
	return func(isThawed bool) {
		defer freezing.Release()
		if isThawed {
			_ = s.forgetFreeze(uuid) // If this fails, the daemon finds the guest thawed, and tries again.
		}
	}, nil
}

// PutBackFreeze calls thaw if whoever has frozen a guest has left it so.
func (s Store) PutBackFreeze(ctx context.Context, uuid string, thaw func(Freeze) error) error {
	freezing, err := s.lockByte(ctx, uuid, freezeByte, 0)
	if errors.Is(err, ErrLocked) {
		return nil
	} else if err != nil {
		return err
	}
	defer freezing.Release()
	record, err := s.Load(uuid)
	if err != nil || record.Freeze == nil {
		return err
	}
	if err := thaw(*record.Freeze); err != nil {
		return err
	}
	return s.forgetFreeze(uuid)
}

func (s Store) forgetFreeze(uuid string) error {
	return s.Edit(uuid, func(record *GuestRecord) { record.Freeze = nil })
}
