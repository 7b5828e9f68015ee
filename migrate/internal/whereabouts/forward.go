// Package whereabouts has moved to locate.
package whereabouts

import "handoff/migrate/internal/locate"

// Finder has moved.
//
//go:fix inline
type Finder = locate.Finder

// ErrElsewhere has moved.
var ErrElsewhere = locate.ErrElsewhere
