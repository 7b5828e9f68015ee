package storage

import (
	"handoff/reduce"
	"handoff/storage/internal/cache"
)

type (
	// Caches holds, for each guest that is elsewhere, what this host has of it.
	Caches = cache.Caches
	// A Cache is one guest's, while a handoff uses it.
	Cache = cache.Cache
	// A CacheEntry describes one guest's cache.
	CacheEntry = cache.Entry
	// Room is how far a cache can grow.
	Room = cache.Room
	// An Inventory is a peer's cache, as a base for the encoder.
	Inventory = cache.Inventory
	// A Library is the dedup sources of one incoming guest: its cache, older copies of its disks, some bases, and its
	// group's caches and disks.
	Library = cache.DedupSources
	// A Group is guests that may learn of each other's content.
	Group = cache.Group
	// A Member is a guest of a group, wherever it is.
	Member = cache.Member
	// Departures remembers the disks that guests left behind on this host.
	Departures = cache.Departures
)

// NewCaches returns the caches in a state directory. Their key lives in the run directory.
func NewCaches(stateDir, runDir string) *Caches { return cache.NewCaches(stateDir, runDir) }

// NewDepartures returns the record in a state directory.
func NewDepartures(stateDir string) Departures { return cache.NewDepartures(stateDir) }

// InBases reports whether one of the bases has a block.
func InBases(bases []reduce.Base, digest reduce.Digest) bool { return cache.InBases(bases, digest) }
