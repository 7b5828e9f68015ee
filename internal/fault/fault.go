// Package fault labels the risky steps of a handoff, so that a test can inject a fault at
// exactly one of them. In an ordinary build, reaching a point does nothing.
package fault

// A Point is a labelled step.
type Point string

// The points, in the order in which a handoff reaches them.
const (
	Drafted    Point = "drafted"     // the destination has made the images, and has journalled only their names
	Prepared   Point = "prepared"    // the destination has started its QEMU
	Reading    Point = "reading"     // the source has read the first of memory, and QEMU waits for it to read on
	FirstPass  Point = "first-pass"  // the source is well into the guest's memory
	LaterPass  Point = "later-pass"  // QEMU has been through memory once
	Paused     Point = "paused"      // the guest has stopped at the source
	Switched   Point = "switched"    // QEMU has switched to post-copy, if it was asked to
	FinishSent Point = "finish-sent" // the destination holds the guest, and has not said so
	Journalled Point = "journalled"  // the source has journalled its offer, and can still be aborted
	Offered    Point = "offered"     // the source's libvirtd is about to learn that
	Taken      Point = "taken"       // it has, and has ended its QEMU
	CommitSent Point = "commit-sent" // the destination has been told to resume
)

// Inflated is reached after each step by which a trim has inflated the guest's balloon.
const Inflated Point = "inflated"

// The points of a replica's round, in their order.
const (
	Frozen      Point = "frozen"       // libvirt has begun a backup of the guest, which is not thawed yet
	BackupBegun Point = "backup-begun" // libvirt's backup of the guest is under way
	Spooled     Point = "spooled"      // it has ended, and nothing of it has been sent
	Kept        Point = "kept"         // the replica's host has recorded how far the round has come
	Synced      Point = "synced"       // it has all of a point, and has not recorded that
	Recorded    Point = "recorded"     // it has, and has not said so
	Merged      Point = "merged"       // it has merged two layers, and has not given the result its name
)

// The further points of a move by a replica, in their order.
const (
	Overlaid       Point = "overlaid"        // the source's guest writes to overlays
	LastRound      Point = "last-round"      // the replica has all that lies beneath them
	Pivoting       Point = "pivoting"        // a running guest is about to go back to its own image, on either host
	OverlaysMerged Point = "overlays-merged" // the images have it all, and the overlays have not been removed
	Linked         Point = "linked"          // the disks that were left are the replica, and still have their old names
)

// The points of a promotion and of the way home, in their order.
const (
	PointLinked Point = "point-linked" // the guest has images and overlays, and is not this host's yet
	Promoted    Point = "promoted"     // it is, and has no definition
	Defined     Point = "defined"      // it has, and has not been started
	BaseCopied  Point = "base-copied"  // the kept replica has a base of its own, and has not recorded that
	SetAside    Point = "set-aside"    // the old host has renamed one file of its copy
)

// Socket is where a test listens. A daemon built with the tag faultpoints writes
// each point that it reaches there, and waits until the test hangs up.
const Socket = "/run/handoff-fault.sock"
