// Package sitemap has moved to internal/peers.
package sitemap

import "handoff/internal/peers"

// Map has moved.
//
//go:fix inline
type Map = peers.Map
