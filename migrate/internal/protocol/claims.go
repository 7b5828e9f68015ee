package protocol

import "handoff/internal/ownership"

// A Claim is the newest generation of a guest that its sender knows. It has no holder if that is the sender.
//
// Claims open a session without a greeting, since that needs libvirt. A release without Replicas refuses them as being
// out of turn.
type Claim struct {
	UUID string `json:"uuid"`
	ownership.Claim
}

// A ResolveRequest carries an operator's choice between two copies of a guest. It needs Replicas.
type ResolveRequest struct {
	UUID string `json:"uuid"`
	// Chosen is the generation in which the sender keeps its copy. Without one, the receiver is to keep its own.
	Chosen *ownership.Generation `json:"chosen,omitempty"`
}
