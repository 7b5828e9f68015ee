package storage

import "handoff/storage/internal/track"

type (
	// A Tracker puts a FUSE server between QEMU and each disk of a tracked domain.
	Tracker = track.Tracker
	// TrackedDomain is the mark that a domain's disks are to be tracked.
	TrackedDomain = track.Domain
	// A TrackedDisk is the daemon's view of a disk that is being served.
	TrackedDisk = track.Disk
	// A Proof lets another host tell whether a path of its own is this very file.
	Proof = track.Proof
)

var (
	// ErrNotTracked means that no server was started for a disk.
	ErrNotTracked = track.ErrNotTracked
	// ErrServerDied means that the guest has lost its disk until it is restarted.
	ErrServerDied = track.ErrServerDied
	// ErrUntrackable marks a disk that is better left as a plain file.
	ErrUntrackable = track.ErrUntrackable
)

// NewTracker returns the tracker that keeps its files in these directories.
func NewTracker(stateDir, runDir string) *Tracker { return track.NewTracker(stateDir, runDir) }

// ForgetCached has the kernel drop what it has cached above the mount of a file that was written beneath it.
// It does no harm to one that is not tracked.
func ForgetCached(path string) error { return track.ForgetCached(path) }
