package control

// A Tether is what this host knows of one guest's way to its home networks.
type Tether struct {
	Domain string      `json:"domain"`
	UUID   string      `json:"uuid"`
	Side   TetherSide  `json:"side"`
	State  TetherState `json:"state"`

	// These are absent while it is idle.

	// Handoff is the one that took the guest to the far end.
	Handoff string `json:"handoff,omitempty"`
	Peer    string `json:"peer,omitempty"`
	// Transport is "udp" or "tcp", while there is a tunnel.
	Transport string `json:"transport,omitempty"`
	Problem   string `json:"problem,omitempty"`
}

// A TetherSide says which end of a tether this host is.
type TetherSide string

// The sides.
const (
	Home TetherSide = "home"
	Away TetherSide = "away"
)

// A TetherState says whether frames pass.
type TetherState string

// The states.
const (
	TetherIdle TetherState = "idle" // the guest is at home
	TetherUp   TetherState = "up"
	TetherDown TetherState = "down"
	// TetherEnding means that the guest no longer uses it here, and home has yet to hear that.
	TetherEnding TetherState = "ending"
)

// TetherStates lists them.
func TetherStates() []TetherState {
	return []TetherState{TetherIdle, TetherUp, TetherDown, TetherEnding}
}
