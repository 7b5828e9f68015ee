package mover

import (
	"slices"

	"handoff/internal/control"
)

const (
	// Up to this rate, in bits a second, one guest fills the link.
	// Several at once would only share less, and pause for longer.
	slowLink = 100e6
	// A shaper lets a burst through at any rate, so the link counts as fast only once it has carried more than that.
	longestBurst = 2 << 20
)

// ShowsFastLink reports whether a handoff to a peer has found its link to be fast.
func ShowsFastLink(handoffs []control.Handoff, peer string) bool {
	return slices.ContainsFunc(handoffs, func(h control.Handoff) bool {
		return h.Peer == peer && h.Bandwidth > slowLink && h.SentBytes > longestBurst
	})
}

// hadFastLink is ShowsFastLink for a handoff that was over before its status had shown anything.
func hadFastLink(report control.Record) bool {
	var seconds float64
	for _, phase := range report.Phases {
		if slices.Contains([]string{"disks", "memory", "finishing"}, phase.Name) {
			seconds += phase.Seconds
		}
	}
	wasFast := 8*float64(report.Bytes.Sent) > slowLink*seconds
	if last := len(report.Trace) - 1; last >= 0 && report.Trace[last].Bandwidth > slowLink {
		wasFast = true
	}
	return report.Moved && report.Bytes.Sent > longestBurst && wasFast
}
