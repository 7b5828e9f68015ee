package main

import (
	"context"

	"handoff/internal/config"
	"handoff/internal/ownership"
)

// ownGuest takes a guest's lock, for a change that a move must not meet half way.
func ownGuest(ctx context.Context, uuid string) (*ownership.Lock, error) {
	guests := ownership.Store(config.StateDir)
	if _, err := guests.Load(uuid); err != nil {
		return nil, err
	}
	return guests.Lock(ctx, uuid, ownership.LockPatience)
}
