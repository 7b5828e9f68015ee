package pipeline

import (
	"handoff/internal/link"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
)

// Where the source makes lookups, the lane for repairs carries these substreams.
const (
	forRepairs = iota
	forShortHashes
	forMinHashes
	substreams
)

// wireOf returns no channels for lookups unless the destination has dedup sources.
func wireOf(session *link.Session, sources *protocol.DedupSources) (reduce.Wire, *reduce.Questions) {
	wire := reduce.Wire{Segments: session.Lane(link.Bulk), Repairs: session.Lane(link.Repairs)}
	if sources == nil {
		return wire, nil
	}
	streams := link.Substreams(wire.Repairs, substreams)
	wire.Repairs = streams[forRepairs]
	lookups := &reduce.Questions{Tags: streams[forShortHashes]}
	if sources.TakesMinHashes {
		lookups.Outlines = streams[forMinHashes]
	}
	return wire, lookups
}
