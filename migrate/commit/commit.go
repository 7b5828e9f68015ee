// Package commit decides which copy of a guest lives. It is the two state machines
// alone, so that they can be run through any schedule of crashes and losses.
//
// The destination finishes paused, and holds the guest. The source then offers
// that result to its libvirtd, which either ends the source's QEMU or resumes it.
// That is the commit point. The source reads the outcome off its QEMU, and repeats
// it to the destination until it is heard.
package commit

import "errors"

// An Outcome is where a guest ends up. It is empty until that is known.
type Outcome string

// The outcomes.
const (
	Stay Outcome = "source"
	Move Outcome = "destination"
)

// A Fate is what became of the source's QEMU.
type Fate int

// The fates.
const (
	// Pending means that libvirt is not done with the migration.
	Pending Fate = iota
	// Survived means that it lives, and libvirt will not end it.
	Survived
	// Migrated means that it ended without having run again.
	Migrated
	// Vanished means that it ended, and may have run again first.
	Vanished
)

var (
	// ErrPending means that the outcome will be known soon.
	ErrPending = errors.New("libvirt has not finished the migration at the source")
	// ErrUnknown means that only an operator can decide.
	ErrUnknown = errors.New("the source's QEMU is gone, and may have run after the destination took its copy")
	// ErrConflict means that an operator decided against the source.
	ErrConflict = errors.New("an operator decided otherwise at the destination; " +
		"check at once that the guest runs on one host only")
	// ErrNotHeld means that the destination has no complete copy.
	ErrNotHeld = errors.New("the destination does not hold a complete copy of the guest")
)
