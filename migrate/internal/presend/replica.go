package presend

import (
	"fmt"

	"handoff/migrate/internal/protocol"
)

// leaveDisksToReplica keeps the peer from holding a guest's disks twice.
func (s *session) leaveDisksToReplica(guest *liveGuest) {
	if !s.client.Extensions.Has(protocol.Replicas) || s.Host.ReplicaOn(s.Peer, guest.definition.UUID) == nil {
		return
	}
	guest.files = nil
	guest.leftOut = []string{fmt.Sprintf("only memory is sent, since the guest's disks have a replica on %s", s.Peer)}
}

// replicaCommand returns "" unless a replica could take the guest's disks in place of the cache.
// A guest has only one replica.
func (s *session) replicaCommand(guest *liveGuest) string {
	isPossible := s.client.Extensions.Has(protocol.Replicas) && s.Host.ReplicaOf(guest.definition.UUID) == nil
	if !isPossible || len(guest.files) == 0 {
		return ""
	}
	return fmt.Sprintf("handoff replica add %s %s", guest.definition.Name, s.Peer)
}
