package presend

import (
	"fmt"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/migrate/internal/protocol"
)

// replicaPeer returns the peer that keeps a guest's replica, or "" if it has none.
func (s Sender) replicaPeer(uuid string) string {
	open, _ := s.Host.History().Open() // A job that cannot be read keeps no replica.
	for _, job := range open {
		if job.Kind == control.ReplicaKind && job.UUID == uuid {
			name, _ := ownership.Peer{Name: job.Peer, Key: job.PeerKey}.Find(s.Host.Settings().Config)
			return name
		}
	}
	return ""
}

// leaveDisksToReplica keeps the peer from holding a guest's disks twice.
func (s *session) leaveDisksToReplica(guest *liveGuest) {
	if !s.client.Extensions.Has(protocol.Replicas) || s.replicaPeer(guest.definition.UUID) != s.Peer {
		return
	}
	guest.files = nil
	guest.leftOut = []string{fmt.Sprintf("only memory is sent, since the guest's disks have a replica on %s", s.Peer)}
}

// replicaCommand returns "" unless a replica could take the guest's disks in place of the cache.
// A guest has only one replica.
func (s *session) replicaCommand(guest *liveGuest) string {
	isPossible := s.client.Extensions.Has(protocol.Replicas) && s.replicaPeer(guest.definition.UUID) == ""
	if !isPossible || len(guest.files) == 0 {
		return ""
	}
	return fmt.Sprintf("handoff replica add %s %s", guest.definition.Name, s.Peer)
}
