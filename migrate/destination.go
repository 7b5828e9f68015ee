package migrate

import (
	"context"
	"errors"
	"fmt"
	"net"

	"handoff/internal/fault"
	"handoff/internal/release"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/link"
	"handoff/migrate/rpc"
)

// A visit is one session from a peer. It can bring one guest, or stock for later.
type visit struct {
	host     *Host
	session  *link.Session
	peer     string
	transfer *incoming
	stock    *stocking
}

// ServePeer answers a peer's requests until its session ends, or one of them fails.
func (h *Host) ServePeer(session *link.Session) {
	peer, err := h.config().PeerWith(session.Peer())
	if err != nil {
		return
	}
	v := &visit{host: h, session: session, peer: peer}
	err = v.serve()
	if v.stock != nil {
		v.stock.end()
	}
	if v.transfer != nil {
		err = v.transfer.end(err)
		v.transfer.settle()
	}
	if session.Context().Err() == nil {
		h.Log.WithField("peer", peer).WithError(err).Warn("a peer's request failed")
		if _, libvirts := errors.AsType[*rpc.Error](err); !libvirts {
			err = fmt.Errorf("at the destination: %w", err)
		}
		_ = v.send(reply{Failure: rpc.AsError(err)}) // if the peer has gone, it need not know
	}
}

func (v *visit) send(r reply) error { return writeMessage(v.session.Lane(link.Control), r) }

func (v *visit) serve() error {
	type received struct {
		request
		err error
	}
	requests := make(chan received) // never closed
	go func() {
		for next := (received{}); next.err == nil; {
			next.request, next.err = readMessage[request](v.session.Lane(link.Control))
			select {
			case requests <- next:
			case <-v.session.Context().Done():
				return
			}
		}
	}()
	for {
		work := v.session.Context()
		if v.transfer != nil && !v.transfer.ended.isSet() {
			work = v.transfer.ctx
		} else if v.stock != nil {
			work = v.stock.ctx
		}
		select {
		case <-work.Done():
			return context.Cause(work)
		case <-v.session.Context().Done():
			return context.Cause(v.session.Context())
		case next := <-requests:
			answer, err := reply{}, next.err
			if err == nil {
				answer, err = v.answer(next.request)
			}
			// A wait that was cut short knows only that its connection closed.
			if errors.Is(err, net.ErrClosed) && work.Err() != nil {
				err = context.Cause(work)
			}
			if err == nil {
				err = v.send(answer)
			}
			if err != nil {
				return err
			}
		}
	}
}

func (v *visit) answer(r request) (reply, error) {
	switch {
	case r.Hello != nil:
		return hello(v.session.Context())
	case r.Vouch != nil:
		return v.host.vouch(r.Vouch)
	case r.Settle != nil:
		return v.settle(*r.Settle)
	case r.Stocked != nil && v.stock != nil:
		return v.stock.finish()
	case v.stock != nil:
	case r.Stock != nil && v.transfer == nil:
		v.stock = newStocking(v)
		return v.stock.begin(r.Stock)
	case r.Plan != nil && v.transfer == nil:
		v.transfer = newIncoming(v)
		return v.transfer.plan(r.Plan)
	case v.transfer == nil:
	case r.Prepare != nil && v.transfer.stage == planned:
		return v.transfer.prepare(r.Prepare)
	case r.Seeded != nil && v.transfer.stage == receiving:
		return v.transfer.awaitSeeds()
	case r.Finish != nil && v.transfer.stage == receiving:
		return v.transfer.finish(r.Finish)
	case r.Holding != nil && v.transfer.stage == finished:
		return reply{}, v.transfer.checkHolding()
	}
	return reply{}, errors.New("the request is out of turn, or from a later release of Handoff")
}

// dialLibvirt uses ctx only until the connection is open.
func dialLibvirt(ctx context.Context) (*rpc.Client, error) {
	socket, err := virt.Dial()
	if err != nil {
		return nil, err
	}
	limit, stop := context.WithTimeoutCause(ctx, virt.CallLimit, errLibvirtSilent)
	defer stop()
	keepOpen := context.AfterFunc(limit, func() { socket.Close() })
	client, err := rpc.NewClient(socket)
	if !keepOpen() {
		return nil, context.Cause(limit)
	}
	return client, err
}

func hello(ctx context.Context) (answer reply, err error) {
	ctx, cancel := context.WithTimeout(ctx, virt.CallLimit)
	defer cancel()
	client, err := dialLibvirt(ctx)
	if err != nil {
		return answer, err
	}
	defer client.Close()
	defer context.AfterFunc(ctx, client.Close)()
	answer.Release = release.Version()
	for _, feature := range migrationFeatures {
		payload, err := client.Call(rpc.SupportsFeature, rpc.Words(feature))
		if err != nil {
			return answer, err
		}
		if supported, _ := rpc.Word(payload); supported == 1 {
			answer.Features = append(answer.Features, feature)
		}
	}
	return answer, nil
}

func (v *visit) settle(r settleRequest) (answer reply, err error) {
	if r.Outcome != commit.Stay && r.Outcome != commit.Move || v.transfer != nil && !v.transfer.ended.isSet() {
		return answer, errors.New("the request is out of turn")
	}
	v.host.mu.Lock()
	a := v.host.arrivals[r.ID]
	v.host.mu.Unlock()
	if a == nil || a.Peer != v.peer {
		return answer, nil // settled already, or never begun
	}
	if r.Outcome == commit.Move {
		fault.Reach(fault.CommitSent)
	}
	answer.Warning, err = a.hear(r.Outcome)
	return answer, err
}
