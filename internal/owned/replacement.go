package owned

import "time"

// AsideMark is in the name of each file that a handoff has put aside.
const AsideMark = ".before-handoff-"

// OldCopyMark is in the name of each file of a copy that has been fenced, and that only an operator may delete.
const OldCopyMark = ".handoff-kept-"

// A Replacement identifies all that replacing one disk involves.
type Replacement struct {
	// New is the image that Handoff made, and Old the file that was in its place.
	New         File    `json:"new,omitzero"`
	Old         File    `json:"old,omitzero"`
	Directories []File  `json:"directories,omitempty"`
	Device      *Device `json:"device,omitempty"`
}

// Custody says for how long Handoff is known to have had a disk to itself.
type Custody struct {
	// Until is the latest time at which Handoff, or its QEMU, can have written to it.
	Until time.Time
	// Unbroken means that this process, or that QEMU, has been there all along.
	Unbroken bool
}

// ClockSlack allows for QEMU's last writes as it ends, and for a file server's clock.
const ClockSlack = 2 * time.Second
