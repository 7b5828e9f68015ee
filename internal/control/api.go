// Package control is the API by which commands and the hook reach the daemon: JSON
// over HTTP, on a socket that only root can open.
package control

import (
	"context"
	"time"
)

// Status is what `handoff status --json` prints.
type Status struct {
	Version     int           `json:"version"`
	Release     string        `json:"release"`
	Fingerprint string        `json:"fingerprint"`
	Listen      string        `json:"listen"`
	Goroutines  int           `json:"goroutines"`
	Peers       []string      `json:"peers"`
	Disks       []TrackedDisk `json:"tracked_disks"`
	Handoffs    []Handoff     `json:"handoffs"`
	Tethers     []Tether      `json:"tethers"`
	Links       []Link        `json:"links,omitempty"`
	Jobs        []Job         `json:"jobs,omitempty"`
	Replicas    []Replica     `json:"replicas,omitempty"`
	// Problems are the records that cannot be read, and what a move has changed and cannot put back yet.
	Problems []string `json:"problems,omitempty"`
}

// StatusVersion changes only if a field of Status changes its meaning.
const StatusVersion = 1

// A Link says how this host and a paired peer reach each other.
type Link struct {
	Peer string `json:"peer"`
	// DialsAt is the address at which the peer last answered this host, if it is to be dialled there.
	DialsAt string `json:"dials_at,omitempty"`
	// DialsFrom is where the peer's standing connection comes from, if it has one.
	DialsFrom string `json:"dials_from,omitempty"`
	// Bandwidth is the configured limit that holds now, in bits a second.
	Bandwidth float64 `json:"bandwidth_limit,omitempty"`
}

// A TrackedDisk is a disk that is served through FUSE.
type TrackedDisk struct {
	Path string `json:"path"`
	// Base is the name of the base that the dirty map is complete against.
	Base    string `json:"base,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// A Direction says which end of a handoff this host is.
type Direction string

// The directions.
const (
	Outgoing Direction = "outgoing"
	Incoming Direction = "incoming"
)

// A Phase is how far a handoff has come.
type Phase string

// The phases.
const (
	Preparing Phase = "preparing"
	Queued    Phase = "queued" // behind max_handoffs others
	Copying   Phase = "copying"
	Switching Phase = "switching" // the guest is paused
	Settling  Phase = "settling"  // the outcome is being carried out
	Unknown   Phase = "unknown"   // the outcome is not known on this host
)

// Trimming is a phase of a move's job, before that has a handoff.
const Trimming Phase = "trimming"

// Phases lists a handoff's phases in their order.
func Phases() []Phase { return []Phase{Preparing, Queued, Copying, Switching, Settling, Unknown} }

// A Handoff is one that is under way, or not yet settled.
type Handoff struct {
	ID        string    `json:"id"`
	Domain    string    `json:"domain"`
	UUID      string    `json:"uuid"`
	Peer      string    `json:"peer"`
	Direction Direction `json:"direction"`
	Phase     Phase     `json:"phase"`
	Started   time.Time `json:"started"`
	Problem   string    `json:"problem,omitempty"`
	Warnings  []string  `json:"warnings,omitempty"`
	LinkDown  *Outage   `json:"link_down,omitempty"`
	// SentBytes is what has reached the destination.
	SentBytes int64 `json:"sent_bytes,omitempty"`

	// Only the source knows these.
	Mode       string  `json:"mode,omitempty"`
	Bandwidth  float64 `json:"bandwidth,omitempty"` // bits a second
	Pass       int64   `json:"pass,omitempty"`
	InputBytes int64   `json:"input_bytes,omitempty"`
	// DataBytes is InputBytes without holes and zeroes.
	DataBytes      int64 `json:"data_bytes,omitempty"`
	RemainingBytes int64 `json:"remaining_bytes,omitempty"`
	// Progress runs from 0 to 1. SecondsLeft is 0 while there is no basis for it.
	Progress    float64 `json:"progress,omitempty"`
	SecondsLeft float64 `json:"seconds_left,omitempty"`
}

// A Resolution is an operator's decision.
type Resolution struct {
	Handoff string `json:"handoff"`
	Keep    string `json:"keep"`
}

// An AbortCall names a handoff or a job to end, by its ID or its domain, or the batch of a command's jobs.
type AbortCall struct {
	Handoff string `json:"handoff"`
}

// A ForgetCall names a guest, or one of its handoffs, whose other host is gone for good.
type ForgetCall struct {
	Key string `json:"key"`
}

// A MoveJob is one try at moving a guest.
type MoveJob struct {
	ID string `json:"id"`
	// Domain is a UUID or a name.
	Domain      string `json:"domain"`
	Peer        string `json:"peer"`
	KeepsSource bool   `json:"keep_source,omitempty"`
	Trims       bool   `json:"trim,omitempty"`
	// Autostarts means that the caller has turned the guest's autostart off already.
	Autostarts bool `json:"autostart,omitempty"`
}

// A MoveCall is how a command of 0.2.0 has the daemon move a guest that is shut off.
type MoveCall struct {
	UUID        string `json:"uuid"`
	Peer        string `json:"peer"`
	KeepsSource bool   `json:"keep_source,omitempty"`
	Autostarts  bool   `json:"autostart,omitempty"`
}

// A HookCall is a domain that libvirt is about to start, or has finished with.
type HookCall struct {
	Starting bool `json:"starting"`
	// IsIncoming means that libvirt begins to receive it by a migration. The daemon is not told of that.
	IsIncoming bool `json:"-"`
	// IsInflated means that it starts from a state in which a trim had inflated its balloon. Nor is it told of that.
	IsInflated bool   `json:"-"`
	Name       string `json:"-"`
	UUID       string `json:"uuid"`
	// Disks are the files that could be tracked.
	Disks []string `json:"disks,omitempty"`
}

// A Daemon is what answers.
type Daemon interface {
	Status() Status
	Reload() error
	Abort(AbortCall) error
	Resolve(Resolution) error
	Hook(HookCall) error
	Move(MoveCall) error
	StartJobs(JobsCall) error
	// FollowJobs reports jobs until all have ended. The end of ctx means that their command has gone.
	FollowJobs(ctx context.Context, call JobsCall, report func([]Job)) error
	ChangeJob(JobChange) error
	ChangeReplica(ReplicaChange) (warning string, err error)
	ExamineReplicas() []Readiness
	Promote(PromotionOrder) (Promotion, error)
	Forget(ForgetCall) error
}
