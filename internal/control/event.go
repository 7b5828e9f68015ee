package control

import "time"

// An EventName is a point of a handoff at which scripts run.
type EventName string

// The events.
const (
	Start      EventName = "start"
	Switchover EventName = "switchover"
	Completion EventName = "completion"
	Failure    EventName = "failure"
	// Release is no point of a handoff. It follows `handoff tether release`.
	Release EventName = "release"
	// Nor are these, which say that a replica has become late, or has caught up.
	Late    EventName = "late"
	Current EventName = "current"
	// Promote means that this host's copy of a guest has become the one that may run, and Fenced that it has ceased to be.
	Promote EventName = "promote"
	Fenced  EventName = "fenced"
	// Unconfirmed means that a guest starts although its replica's host has not said whether it was promoted there.
	Unconfirmed EventName = "unconfirmed"
)

// EventVersion changes only if a field of Event changes its meaning.
const EventVersion = 1

// An Event is what a script reads on its standard input.
type Event struct {
	Version int       `json:"version"`
	Event   EventName `json:"event"`
	// Side is this host's: "source" or "destination".
	Side    string    `json:"side"`
	ID      string    `json:"id"`
	Domain  string    `json:"domain"`
	UUID    string    `json:"uuid"`
	Peer    string    `json:"peer"`
	Started time.Time `json:"started"`
	Time    time.Time `json:"time"`
	Error   string    `json:"error,omitempty"`
}
