package protocol

import (
	"handoff/internal/link"
	"handoff/internal/ownership"
)

// JobParameter is in the URI of a migration that the daemon's own job has asked libvirt for. It has the job's ID.
const JobParameter = "job"

// A LocateRequest asks whether the peer has a guest, or knows of a host that has. It needs Locating.
type LocateRequest struct {
	UUID string `json:"uuid"`
	// Asked has the keys of the hosts that the request has come through.
	Asked []link.Fingerprint `json:"asked,omitempty"`
	// StartsIf lists the answers on which the guest starts at the asking host. The peer then notes that.
	StartsIf []Presence `json:"starts_if,omitempty"`
	// ChecksDisks asks for HasLostDisk, for which the peer has to wait for the guest's QEMU.
	ChecksDisks bool `json:"checks_disks,omitempty"`
}

// A Location answers a LocateRequest.
type Location struct {
	Presence Presence `json:"presence"`
	// Via has the hosts that the guest has gone on to, in order, each as the one before calls it.
	Via []string `json:"via,omitempty"`
	// HasLostDisk means that the guest's QEMU has closed one of its images or, if it is shut off, that one is missing.
	HasLostDisk bool `json:"lost_disk,omitempty"`
	// HasOverlays means that those of a move by a replica have yet to be merged.
	HasOverlays bool `json:"overlays,omitempty"`
	// Generation is the newest that the last of those hosts knows.
	Generation *ownership.Generation `json:"generation,omitempty"`
}

// A Presence is what a host has of a guest.
type Presence string

// The presences.
const (
	Absent  Presence = "absent"
	ShutOff Presence = "shut-off"
	// Active means that the guest has a QEMU.
	Active Presence = "active"
	// InTransit means that it is being moved, or that a handoff of it is not settled.
	InTransit Presence = "in-transit"
)
