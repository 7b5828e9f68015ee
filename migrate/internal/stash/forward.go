// Package stash has moved to snapshots.
package stash

import "handoff/migrate/internal/snapshots"

// Stash has moved.
//
//go:fix inline
type Stash = snapshots.Store
