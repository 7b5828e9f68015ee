package control

// A Leftover is a file that a handoff has left on this host.
type Leftover struct {
	Path string `json:"path"`
	// Bytes is the space that it takes.
	Bytes int64 `json:"bytes"`
	// UUID is that of the guest which left it. It is "" for a file that an arriving guest's disk has displaced.
	UUID   string `json:"uuid,omitempty"`
	Domain string `json:"domain,omitempty"`

	// These are set by `handoff prune`. Obstacle is why the file must stay, if it must.
	Obstacle  string `json:"obstacle,omitempty"`
	IsRemoved bool   `json:"removed,omitempty"`
}
