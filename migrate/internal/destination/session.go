package destination

import (
	"context"
	"errors"
	"fmt"
	"net"

	"handoff/internal/fault"
	"handoff/internal/link"
	"handoff/migrate/commit"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/presend"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/promotion"
	"handoff/migrate/internal/replica/store"
	"handoff/migrate/internal/tlsproxy"
	"handoff/migrate/rpc"
)

var (
	errOutOfTurn = errors.New("the request is out of turn, or from a later release of Handoff")
	errCalledOff = errors.New("the source has called the handoff off; `handoff report` there says why")
)

// A peerLink is a session with a peer, as its transfer may use it.
type peerLink struct {
	*link.Session
	peer string
	// extensions are those that both hosts have.
	extensions protocol.Extensions
}

func (l *peerLink) send(reply protocol.Reply) error {
	return protocol.Write(l.Lane(link.Control), reply)
}

// isWith reports whether the handoff is with a session's peer.
// It goes by the peer's key, or by its name once no peer has that key.
func (s *Settlement) isWith(l *peerLink) bool {
	return s.PeerKey != link.Fingerprint{} && s.PeerKey == l.Peer().Key || s.PeerName() == l.peer
}

// A session answers one peer's requests. It can bring one guest, data that is sent ahead, or a replica's round.
type session struct {
	service  *Service
	link     *peerLink
	transfer *transfer
	presend  *presend.Receiver
	round    *store.Receiver
	// unlist is nil unless the status lists one of those two as a job.
	unlist func(error)
}

// ServePeer answers a peer's requests until its session ends, or one of them fails.
func (s *Service) ServePeer(linked *link.Session) {
	peer, err := s.host.Settings().PeerWith(linked.Peer())
	if err != nil {
		return
	}
	s.host.NoteHeard(peer)
	session := &session{service: s, link: &peerLink{Session: linked, peer: peer}}
	err = session.serve()
	if session.presend != nil {
		session.presend.End()
	}
	if session.round != nil {
		session.round.End(err)
	}
	if session.unlist != nil {
		session.unlist(err)
	}
	if errors.Is(err, link.ErrClosed) {
		err = errCalledOff
	}
	if session.transfer != nil {
		err = session.transfer.end(err)
		session.transfer.settle()
	}
	if linked.Context().Err() != nil {
		return
	}
	s.host.Log.WithField("peer", peer).WithError(err).Warn("a peer's request failed")
	if _, isLibvirts := errors.AsType[*rpc.Error](err); !isLibvirts {
		err = fmt.Errorf("at the destination: %w", err)
	}
	_ = session.link.send(protocol.Reply{Failure: rpc.AsError(err)}) // A peer that has gone need not know.
}

type received struct {
	request protocol.Request
	err     error
}

// receive passes on requests, and the first error. It never closes the channel.
func (s *session) receive(requests chan<- received) {
	for {
		request, err := protocol.Read[protocol.Request](s.link.Lane(link.Control))
		select {
		case requests <- received{request, err}:
		case <-s.link.Context().Done():
			return
		}
		if err != nil {
			return
		}
	}
}

func (s *session) serve() error {
	requests := make(chan received)
	go s.receive(requests)
	for {
		work := s.work()
		select {
		case <-work.Done():
			return context.Cause(work)
		case next := <-requests:
			if next.err != nil {
				return next.err
			}
			if err := s.reply(work, next.request); err != nil {
				return err
			}
		}
	}
}

// work returns the context of what the session is doing, which ends with the session at the latest.
func (s *session) work() context.Context {
	switch {
	case s.isTransferring():
		return s.transfer.ctx
	case s.presend != nil:
		return s.presend.Context()
	case s.round != nil:
		return s.round.Context()
	}
	return s.link.Context()
}

func (s *session) isTransferring() bool { return s.transfer != nil && !s.transfer.ended.IsSet() }

func (s *session) reply(work context.Context, request protocol.Request) error {
	if request.Extensions != nil {
		s.link.extensions = request.Extensions.Agree()
	}
	reply, err := s.answer(request)
	// A wait that was cut short knows only that its connection closed.
	if errors.Is(err, net.ErrClosed) && work.Err() != nil {
		return context.Cause(work)
	} else if err != nil {
		return err
	}
	if request.Extensions != nil {
		reply.Extensions = s.link.extensions
	}
	return s.link.send(reply)
}

func (s *session) answer(request protocol.Request) (protocol.Reply, error) {
	host := s.service.host
	isUnused := s.transfer == nil && s.presend == nil && s.round == nil
	switch {
	case request.Hello != nil:
		return hello(s.link.Context())
	case request.Sign != nil:
		return tlsproxy.Sign(host.Settings().Config, request.Sign)
	case request.Settle != nil:
		reply, err := s.settle(*request.Settle)
		if kept := store.NewService(host).DescribePartial(request.Settle.ID); kept != "" {
			reply.Warnings = []string{kept}
		}
		reply.Scripts = notify.ResultFor(host, s.link.peer, request.Settle.ID)
		return reply, err
	case request.ScriptsOf != nil:
		return protocol.Reply{Scripts: notify.ResultFor(host, s.link.peer, *request.ScriptsOf)}, nil
	case request.Locate != nil:
		location, err := host.Finder().Answer(s.link.Context(), s.link.peer, *request.Locate)
		return protocol.Reply{Location: location}, err
	case len(request.Claims) > 0:
		newer, err := fence.New(host).Answer(s.link.Context(), s.link.peer, request.Claims)
		return protocol.Reply{Claims: newer}, err
	case request.Resolve != nil:
		// The choice is carried out even if the link fails meanwhile.
		warning, err := promotion.Answer(host.Lifetime, host, s.link.peer, *request.Resolve)
		return protocol.Reply{Warning: warning}, err
	case request.Presend != nil && isUnused:
		if err := s.renameFiles(request.Presend); err != nil {
			return protocol.Reply{}, err
		}
		s.presend = presend.NewReceiver(host, s.link.Session, s.link.extensions)
		if !request.Presend.IsTrial {
			s.unlist = s.listArrival(orderOf(request.Presend), s.presend)
		}
		return s.presend.Begin(request.Presend, plan.NewPlanner(host, s.link.extensions), s.service.openIdleCache)
	case request.PresendDone != nil && s.presend != nil:
		return s.presend.Finish(*request.PresendDone)
	case request.Replica != nil && (isUnused || s.round != nil):
		return s.answerReplica(request.Replica)
	case request.Plan != nil && isUnused:
		s.transfer = newTransfer(s.service, s.link)
		return s.transfer.answer(request)
	case s.transfer != nil:
		return s.transfer.answer(request)
	}
	return protocol.Reply{}, errOutOfTurn
}

// renameFiles gives the files that are sent ahead the paths that a handoff would give them.
func (s *session) renameFiles(request *protocol.PresendRequest) error {
	renamer, err := plan.NewRenamer(s.service.host, s.link.peer, protocol.Naming{Map: request.Map})
	if err != nil {
		return err
	}
	for _, files := range request.Disks {
		for i := range files {
			files[i].Path = renamer.Map.Path(files[i].Path)
		}
	}
	return nil
}

func (s *session) settle(request protocol.SettleRequest) (reply protocol.Reply, err error) {
	if request.Outcome != commit.Stay && request.Outcome != commit.Move || s.isTransferring() {
		return reply, errOutOfTurn
	}
	settlement := s.service.unsettled.Find(request.ID)
	if settlement == nil {
		return s.confirmSettled(request)
	}
	if !settlement.isWith(s.link) {
		return reply, fmt.Errorf("handoff %s is with another host; see `handoff status` there", request.ID)
	}
	if request.Outcome == commit.Move {
		fault.Reach(fault.CommitSent)
	}
	reply.Warning, err = settlement.applyDecision(request.Outcome)
	return reply, err
}

// confirmSettled is for a handoff that is no longer in the journal. A reply says that the outcome has been carried
// out, so that the source lets go of its own copy.
func (s *session) confirmSettled(request protocol.SettleRequest) (reply protocol.Reply, err error) {
	if err := s.service.journal.CheckSettled(request.ID); err != nil {
		return reply, err
	}
	if request.Outcome != commit.Move || request.StoppedGuest == "" {
		return reply, nil
	}
	// An operator may have discarded the guest here, and then given up on the source.
	query := protocol.LocateRequest{UUID: request.StoppedGuest}
	location, err := s.service.host.Finder().Answer(s.link.Context(), s.link.peer, query)
	if err == nil && location.Presence == protocol.Absent {
		reply.Warning = commit.ErrConflict.Error()
	}
	return reply, err
}
