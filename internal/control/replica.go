package control

import (
	"cmp"
	"slices"
	"time"

	"handoff/internal/retention"
)

// These are times from the start of one round to that of the next.
const (
	ShortestReplicaInterval = 30 * time.Second
	UsualReplicaInterval    = 5 * time.Minute
)

// A ReplicaState is how a replica stands.
type ReplicaState string

// The states of a replica.
const (
	ReplicaFirstCopy ReplicaState = "first copy"
	ReplicaCurrent   ReplicaState = "current"
	ReplicaLate      ReplicaState = "late"
	// Only the source knows of these two.
	ReplicaBehind ReplicaState = "cannot keep up"
	ReplicaPaused ReplicaState = "paused"
	// ReplicaStopped means that its source has said that no more rounds will come.
	ReplicaStopped ReplicaState = "stopped"
	// ReplicaPartial is no replica that anyone has asked for, but what a failed move has delivered.
	ReplicaPartial ReplicaState = "partial"
	// ReplicaKept is what a promotion has left: the points of a replica, or the copy that the old host had.
	ReplicaKept ReplicaState = "kept"
	// ReplicaFenced is no replica, but this host's own copy of a guest that another has replaced.
	ReplicaFenced ReplicaState = "fenced"
)

// A Replica is a copy of a guest's disks at a peer, as either host sees it.
type Replica struct {
	// ID is absent unless it is kept. It is then the only name that it goes by.
	ID     string `json:"id,omitempty"`
	Domain string `json:"domain"`
	UUID   string `json:"uuid"`
	// Direction is Outgoing at the guest's host, and Incoming at the replica's.
	Direction    Direction    `json:"direction"`
	Peer         string       `json:"peer"`
	State        ReplicaState `json:"state"`
	EverySeconds float64      `json:"every_seconds"`
	// Newest is the latest instant at which the guest was as the replica is.
	Newest  time.Time `json:"newest,omitzero"`
	Problem string    `json:"problem,omitempty"`

	// IsOldCopy means that what is kept is this host's own copy. Its one point has the time at which it was set aside.
	IsOldCopy bool `json:"old_copy,omitempty"`

	// LeftBytes is about how much data the round that is under way has yet to compare or send. Only the source knows.
	LeftBytes int64 `json:"left_bytes,omitempty"`

	// Only the replica's host knows these.
	Keep      string          `json:"keep,omitempty"`
	Directory string          `json:"directory,omitempty"`
	Points    []RecoveryPoint `json:"points,omitempty"`
	// Checked is when the latest check of its files has ended.
	Checked time.Time    `json:"checked,omitzero"`
	Test    *ReplicaTest `json:"test,omitempty"`
}

// A ReplicaTest is a throwaway domain that runs on a recovery point.
type ReplicaTest struct {
	Domain string `json:"domain"`
	UUID   string `json:"uuid"`
	// Point is the time of that point.
	Point time.Time `json:"point"`
	// Network is "" if the domain has no interface.
	Network string `json:"network,omitempty"`
	// LeftOut names what the guest has, and the domain lacks.
	LeftOut []string `json:"left_out,omitempty"`
}

// Readiness says whether the guest of a replica could start at the replica's host.
type Readiness struct {
	Domain string `json:"domain"`
	UUID   string `json:"uuid"`
	// Obstacles would keep it from starting, and Warnings might.
	Obstacles []string `json:"obstacles,omitempty"`
	Warnings  []string `json:"warnings,omitempty"`
}

// A RecoveryPoint is a guest's disks at one instant.
type RecoveryPoint struct {
	Time time.Time `json:"time"`
	// IsQuiesced means that the guest's file systems were frozen for it.
	IsQuiesced bool `json:"quiesced"`
	// IsSuspect means that another program has written to its files, or that they are damaged.
	IsSuspect bool `json:"suspect,omitempty"`
	// Disks has the path of a qcow2 image for each target, and Files that of the definition and the other state.
	Disks map[string]string `json:"disks"`
	Files map[string]string `json:"files"`
	// Encrypted are the targets of the disks whose images are LUKS, and open with what PassphraseFile has.
	Encrypted      []string `json:"encrypted,omitempty"`
	PassphraseFile string   `json:"passphrase_file,omitempty"`
}

// StateByAge allows for one round that has failed, and for the time that a round takes.
func (r Replica) StateByAge() ReplicaState {
	switch {
	case r.Newest.IsZero():
		return ReplicaFirstCopy
	case time.Since(r.Newest).Seconds() > 3*r.EverySeconds:
		return ReplicaLate
	}
	return ReplicaCurrent
}

// IsLate is also true of a replica that cannot keep up.
func (r Replica) IsLate() bool { return r.State == ReplicaLate || r.State == ReplicaBehind }

// IsNamed reports whether an operator's word means the replica.
func (r Replica) IsNamed(key string) bool {
	if r.ID != "" {
		return key == r.ID
	}
	return key == r.Domain || key == r.UUID
}

// Key is what the daemon knows the replica by.
func (r Replica) Key() string { return cmp.Or(r.ID, r.UUID) }

// GetsRounds reports whether any more are expected.
func (r Replica) GetsRounds() bool {
	return !slices.Contains([]ReplicaState{ReplicaStopped, ReplicaPartial, ReplicaKept, ReplicaFenced}, r.State)
}

// Replica describes the replica that a job of that kind keeps.
func (j Job) Replica() Replica {
	r := Replica{
		Domain: j.Name, UUID: j.UUID, Direction: Outgoing, Peer: j.Peer, EverySeconds: j.EverySeconds, Problem: j.Problem,
	}
	if j.Receipt != nil {
		r.Newest = j.Receipt.Point
	}
	r.State = r.StateByAge()
	switch {
	case j.State == JobPaused:
		r.State = ReplicaPaused
	case j.Transfer != nil && j.Transfer.Behind != "":
		r.State, r.Problem = ReplicaBehind, j.Transfer.Behind
	case j.Transfer != nil && j.Transfer.LinkDown != nil:
		r.Problem = "the link is down"
	case j.Transfer != nil && j.Transfer.Progress > 0:
		r.Problem = "" // The last round's failure has passed.
	}
	if j.Transfer != nil {
		r.LeftBytes = j.Transfer.LeftBytes
	}
	return r
}

// A ReplicaPlan is what `handoff replica add` asks for.
type ReplicaPlan struct {
	UUID, Peer   string
	EverySeconds float64
	Keep         retention.Policy
	Excluded     []string
	// Seeds are paths at the peer, by their disks' targets. That of the only disk may be "".
	Seeds map[string]string
}

// A ReplicaAdded is a replica that its peer has accepted.
type ReplicaAdded struct {
	Disks     []string
	DataBytes int64
	Directory string
	// Points are those that the peer had already.
	Points   int
	Warnings []string
}

// A ReplicaChange has one field set beside its key.
type ReplicaChange struct {
	Key string `json:"key"`
	// Removes is for the guest's host, and the others for the replica's.
	Removes  bool              `json:"remove,omitempty"`
	Discards bool              `json:"discard,omitempty"`
	Keep     *retention.Policy `json:"keep,omitempty"`
	// TestsAt starts a test of the newest point that is no later.
	TestsAt  time.Time `json:"test_at,omitzero"`
	EndsTest bool      `json:"end_test,omitempty"`
	// Resolves is for either host.
	Resolves *Choice `json:"resolve,omitempty"`
}
