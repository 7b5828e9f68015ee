package control

// A Way is the flags of `virsh migrate` that bear on whether a guest can move. The zero value is
// --copy-storage-all alone.
type Way struct {
	Incremental, Tunnelled, Persistent bool
	// Uncopied is --unsafe alone, for a guest whose disks are all shared.
	Uncopied bool
	// WithRecords means that the metadata of snapshots and checkpoints is to go too, as with `handoff move`.
	WithRecords bool
}

// A Check says whether a guest could move to a peer now.
type Check struct {
	Domain string `json:"domain"`
	Peer   string `json:"peer"`
	// Obstacles is empty if it could.
	Obstacles []string `json:"obstacles"`
	Warnings  []string `json:"warnings"`
	// Flags are those of `virsh migrate` that `handoff move` would use for a guest that runs.
	Flags string `json:"flags,omitempty"`
	// IsByReplica means that `handoff move` would read only what has changed since the replica's last round.
	IsByReplica bool `json:"by_replica,omitempty"`
	// IsIncomplete qualifies that: the replica has had no point, or is only what a failed move has delivered.
	IsIncomplete bool `json:"incomplete,omitempty"`
	// WhyNotByReplica is one of the warnings, for a guest that has a replica there and cannot move by it.
	WhyNotByReplica string `json:"why_not_by_replica,omitempty"`
}

// A Move is what `handoff move` did with one guest.
type Move struct {
	Domain  string      `json:"domain"`
	Peer    string      `json:"peer"`
	Outcome MoveOutcome `json:"outcome"`
	// Reasons say why it has not moved, or is not known to have.
	Reasons  []string `json:"reasons"`
	Warnings []string `json:"warnings"`
	// IsElsewhere qualifies Stayed: this move did nothing, since another has the guest or has taken it.
	IsElsewhere bool `json:"elsewhere,omitempty"`

	// IsByReplica means that the disks came from the guest's replica, or from what a failed move had delivered.
	IsByReplica bool `json:"by_replica,omitempty"`

	// These are absent if no handoff began. A guest that is shut off has no flags and no downtime.
	Flags           string  `json:"flags,omitempty"`
	Handoff         string  `json:"handoff,omitempty"`
	Seconds         float64 `json:"seconds,omitempty"`
	DowntimeSeconds float64 `json:"downtime_seconds,omitempty"`
	SentBytes       int64   `json:"sent_bytes,omitempty"`
}

// A MoveOutcome is where a guest is.
type MoveOutcome string

// The outcomes.
const (
	Moved  MoveOutcome = "moved"
	Stayed MoveOutcome = "stayed"
	// Unsettled means that `handoff status` has the answer.
	Unsettled MoveOutcome = "unsettled"
)
