package local

import "handoff/migrate/internal/snapshots"

// Stash has been renamed.
//
//go:fix inline
func (h *Host) Stash() snapshots.Store { return h.SavedSnapshots() }
