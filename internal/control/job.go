package control

import (
	"slices"
	"time"

	"handoff/internal/link"
	"handoff/internal/retention"
)

// A JobKind is the command whose work a job does.
type JobKind string

// The kinds of job.
const (
	MoveKind JobKind = "move"
	WarmKind JobKind = "warm"
	PushKind JobKind = "push"
	// Each try of a replica's job is a round.
	ReplicaKind JobKind = "replica"
)

// JobKinds lists the kinds of job.
func JobKinds() []JobKind { return []JobKind{MoveKind, WarmKind, PushKind, ReplicaKind} }

// A JobState is how a job stands, or how it has ended.
type JobState string

// The states of a job.
const (
	JobQueued  JobState = "queued" // behind another job of its command
	JobRunning JobState = "running"
	JobPaused  JobState = "paused"
	JobWaiting JobState = "waiting" // for its next try

	JobDone    JobState = "done"
	JobFailed  JobState = "failed"
	JobAborted JobState = "aborted"
)

// OpenJobStates lists the states of a job that has not ended.
func OpenJobStates() []JobState { return []JobState{JobQueued, JobRunning, JobPaused, JobWaiting} }

// A JobOrder is what an operator has asked for.
type JobOrder struct {
	ID string `json:"id"`
	// Batch is the same for all jobs of one command, which take turns.
	Batch string  `json:"batch,omitempty"`
	Kind  JobKind `json:"kind"`
	// Name is that of the domain or the base.
	Name    string           `json:"name"`
	UUID    string           `json:"uuid,omitempty"`
	Peer    string           `json:"peer"`
	PeerKey link.Fingerprint `json:"peer_key,omitzero"`

	KeepsSource bool `json:"keep_source,omitempty"`
	// Trims has the guest discard what it has deleted or freed, before a move or a replica's first copy.
	Trims bool `json:"trim,omitempty"`
	// Excluded are the targets of the disks that a replica leaves out.
	Excluded []string `json:"excluded,omitempty"`
	// Quiesces has a replica freeze the guest's file systems for each point.
	Quiesces bool `json:"quiesce,omitempty"`
	// Turn is absent unless a replica has turned round with a move or a promotion, and so has yet to be added at its peer.
	Turn *Turn `json:"turn,omitempty"`
	// Limit is in bits a second, and replaces the configured limits. 0 is none.
	Limit        *float64 `json:"bandwidth_limit,omitempty"`
	RetrySeconds float64  `json:"retry_seconds,omitempty"`
	EverySeconds float64  `json:"every_seconds,omitempty"`
	// AtOnce is how many jobs of the batch may run together, or 0 to go by the link.
	AtOnce     int  `json:"parallel,omitempty"`
	IsDetached bool `json:"detached,omitempty"`
}

// A Turn is how a replica begins at the host that its guest has left.
type Turn struct {
	// Handoff is the one by which the guest has come from there, or "" after a promotion.
	Handoff string           `json:"handoff"`
	Keep    retention.Policy `json:"keep"`
}

// IsLasting reports whether the job outlasts its command, and a restart of the daemon.
func (o JobOrder) IsLasting() bool { return o.IsDetached || o.RetrySeconds > 0 }

// A Job is a move, a warming, a push of a base or a replica, from its order until its end.
type Job struct {
	JobOrder
	Direction Direction `json:"direction"`
	State     JobState  `json:"state"`
	Started   time.Time `json:"started"`
	Ended     time.Time `json:"ended,omitzero"`

	Tries     int       `json:"tries,omitempty"`
	Successes int       `json:"successes,omitempty"`
	Failures  int       `json:"failures,omitempty"`
	NextTry   time.Time `json:"next_try,omitzero"`
	// RetryUntil is set at the first failure.
	RetryUntil time.Time `json:"retry_until,omitzero"`
	// IsInDoubt means that the latest try of a move may have taken the guest.
	IsInDoubt bool `json:"in_doubt,omitempty"`

	// IsToVerify has a replica's next round compare all of it.
	IsToVerify bool `json:"verify,omitempty"`

	// Problem is why the latest try has failed.
	Problem  string   `json:"problem,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// SentBytes is that of all tries that have ended.
	SentBytes int64 `json:"sent_bytes"`
	// HasLostFigures means that a try is missing from that, since its daemon was stopped.
	HasLostFigures bool `json:"lost_figures,omitempty"`
	// Handoffs are the IDs of a move's tries.
	Handoffs []string `json:"handoffs,omitempty"`

	// Transfer is absent unless data is being sent.
	Transfer *Transfer `json:"transfer,omitempty"`
	// Move is the outcome of a move's latest try, and Receipt that of another job's latest success.
	Move    *Move    `json:"move,omitempty"`
	Receipt *Receipt `json:"receipt,omitempty"`
}

// HasEnded reports whether the job is history.
func (j Job) HasEnded() bool { return !j.Ended.IsZero() }

// IsNamed reports whether an operator's word is the ID of the job or of one of its handoffs, or its domain or base.
func (j Job) IsNamed(key string) bool {
	isHandoff := slices.Contains(j.Handoffs, key) || j.Transfer != nil && key == j.Transfer.Handoff
	return key != "" && (key == j.ID || key == j.Name || key == j.UUID || isHandoff)
}

// Outcome describes a move that has ended, even one that was never tried.
func (j Job) Outcome() Move {
	move := Move{Peer: j.Peer, Outcome: Stayed, Reasons: []string{j.Problem}, Warnings: []string{}}
	if j.Move != nil {
		move = *j.Move
	} else if j.IsInDoubt {
		move.Outcome = Unsettled
	}
	if j.UUID != "" || move.Domain == "" {
		move.Domain = j.Name
	}
	return move
}

// A Receipt says how much was read, and what that was reduced to on the link.
type Receipt struct {
	InputBytes int64  `json:"input_bytes"`
	SentBytes  int64  `json:"sent_bytes"`
	Warning    string `json:"warning,omitempty"`

	// Try is which of its job's tries a round was, and Point the instant of its recovery point.
	Try        int       `json:"try,omitempty"`
	Point      time.Time `json:"point,omitzero"`
	IsVerified bool      `json:"verified,omitempty"`
	// MendedBytes is at least all in which a replica differed, although the guest had not written there.
	MendedBytes int64 `json:"mended_bytes,omitempty"`
	// UnjudgedBytes is the same, where it is not known whether the guest had.
	UnjudgedBytes int64 `json:"unjudged_bytes,omitempty"`
}

// A Transfer is how far a try has come. Its fields are those of a Handoff.
type Transfer struct {
	Handoff     string  `json:"handoff,omitempty"`
	Phase       Phase   `json:"phase"`
	Mode        string  `json:"mode,omitempty"`
	Bandwidth   float64 `json:"bandwidth,omitempty"`
	DataBytes   int64   `json:"data_bytes,omitempty"`
	SentBytes   int64   `json:"sent_bytes,omitempty"`
	Progress    float64 `json:"progress,omitempty"`
	SecondsLeft float64 `json:"seconds_left,omitempty"`
	LinkDown    *Outage `json:"link_down,omitempty"`

	// These two are a round's; see Replica. Behind has both rates if it cannot keep up.
	LeftBytes int64  `json:"left_bytes,omitempty"`
	Behind    string `json:"behind,omitempty"`
}

// Transfer returns the handoff's progress.
func (h Handoff) Transfer() Transfer {
	return Transfer{
		Handoff: h.ID, Phase: h.Phase, Mode: h.Mode, Bandwidth: h.Bandwidth, DataBytes: h.DataBytes,
		SentBytes: h.SentBytes, Progress: h.Progress, SecondsLeft: h.SecondsLeft, LinkDown: h.LinkDown,
	}
}

// An Outage is a link that is down.
type Outage struct {
	Seconds float64 `json:"seconds"`
	// SecondsLeft is until this host gives up.
	SecondsLeft float64 `json:"seconds_left"`
}

// A JobsCall names the jobs of one command.
type JobsCall struct {
	Orders []JobOrder `json:"orders"`
	// AreStarted means that an earlier call has started them, and that this one only follows them.
	AreStarted bool `json:"started,omitempty"`
}

// A JobChange pauses or resumes a job, or gives it another bandwidth.
type JobChange struct {
	// Key is the job's ID, domain or base.
	Key     string `json:"key"`
	Pauses  bool   `json:"pause,omitempty"`
	Resumes bool   `json:"resume,omitempty"`
	// Verifies goes with Resumes, for a replica.
	Verifies bool     `json:"verify,omitempty"`
	Limit    *float64 `json:"bandwidth_limit,omitempty"`
}
