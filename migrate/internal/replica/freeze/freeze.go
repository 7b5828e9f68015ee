// Package freeze has a guest's agent hold its file systems still for an instant.
//
// The agent does not say whose a freeze is. So ours begins only on a guest that is thawed, and is in the guest's record
// from before it is asked for until it is known to have ended. No other is ever thawed.
package freeze

import (
	"context"
	"errors"
	"fmt"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
)

// A Guest is a *virt.Domain that runs.
type Guest interface {
	UUID() string
	ID() int32
	IsFrozen() (bool, error)
	Freeze() (int, error)
	Thaw() (int, error)
}

// During calls instant once, even if the guest cannot be frozen. It returns nil if the guest was frozen throughout.
func During(ctx context.Context, host *local.Host, guest Guest, instant func()) error {
	done, err := begin(ctx, host, guest)
	if err != nil {
		instant()
		return err
	}
	frozen, err := guest.Freeze()
	if err != nil {
		// An agent that has not answered takes no other command now, and may freeze the guest at any time.
		done(errors.Is(err, virt.ErrAgentRefuses))
		instant()
		return fmt.Errorf("freeze: %w", err)
	}
	instant()
	thawed, err := guest.Thaw()
	done(err == nil)
	switch {
	case err != nil:
		return fmt.Errorf("thaw: %w", err)
	case frozen == 0:
		return errors.New("the guest has no file system that can be frozen")
	case thawed == 0:
		return errors.New("another program has thawed the guest too soon")
	}
	return nil
}

func begin(ctx context.Context, host *local.Host, guest Guest) (done func(isThawed bool), err error) {
	isFrozen, err := guest.IsFrozen()
	if err != nil {
		return nil, err
	}
	if isFrozen {
		return nil, errors.New("the guest is frozen already, and may be thawed at any time")
	}
	noted, err := host.Guests().NoteFreeze(ctx, guest.UUID(), ownership.Freeze{DomainID: guest.ID()})
	if err != nil {
		return nil, err
	}
	return func(isThawed bool) {
		noted(isThawed)
		if !isThawed {
			host.Settled.Raise()
		}
	}, nil
}

// PutBack thaws a guest whose record says that we may have left it frozen.
func PutBack(ctx context.Context, host *local.Host, uuid string) error {
	err := host.Guests().PutBackFreeze(ctx, uuid, func(left ownership.Freeze) error {
		return virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
			if state == virt.Off {
				return nil
			}
			return end(left, domain)
		})
	})
	if err != nil {
		return fmt.Errorf("the daemon keeps trying to thaw the file systems of guest %s: %w", uuid, err)
	}
	return nil
}

func end(left ownership.Freeze, guest Guest) error {
	if guest.ID() != left.DomainID {
		return nil
	}
	isFrozen, err := guest.IsFrozen()
	if err != nil || !isFrozen {
		return err
	}
	_, err = guest.Thaw()
	return err
}
