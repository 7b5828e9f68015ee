// Package groups has moved to internal/peers/groups.
package groups

import "handoff/internal/peers/groups"

// Store has moved.
//
//go:fix inline
type Store = groups.Store

// Membership has moved.
//
//go:fix inline
type Membership = groups.Membership
