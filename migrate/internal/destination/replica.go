package destination

import (
	"handoff/internal/control"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
)

// answerReplica passes a request on to the store of replicas.
func (s *session) answerReplica(request *protocol.ReplicaRequest) (protocol.Reply, error) {
	replicas, ctx := store.NewService(s.service.host), s.link.Context()
	switch {
	case s.round != nil:
		return s.round.Answer(request)
	case request.Add != nil:
		return replicas.Add(ctx, s.link.peer, request.UUID, request.Add)
	case request.Stop != nil:
		return protocol.Reply{}, replicas.Stop(ctx, s.link.peer, request.UUID)
	case request.Begin != nil:
		s.round = replicas.NewReceiver(s.link.Session)
		order := control.JobOrder{Kind: control.ReplicaKind, Name: request.Begin.Name, UUID: request.UUID}
		s.unlist = s.listArrival(order, s.round)
		return s.round.Begin(s.link.peer, request.UUID, request.Begin)
	}
	return protocol.Reply{}, errOutOfTurn
}
