// Package proxy answers libvirt on a peer's socket, as that peer's libvirtd would. It turns the calls of a migration
// into those of a source.Transfer, or passes them on to stock libvirt.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source"
	"handoff/migrate/rpc"
)

const (
	featureKeepAlive = 10
	pongEvery        = time.Second
)

// A Server serves the peers' sockets.
type Server struct {
	Host   *local.Host
	Source *source.Service
}

// A proxy answers one connection.
type proxy struct {
	Server
	peer   string
	conn   *rpc.Conn
	ctx    context.Context
	hangUp context.CancelCauseFunc

	// stock is the destination's own libvirtd, for a migration that is left to it.
	stock       *rpc.Conn
	mayUseStock bool

	// autostarts is what the URI asks of the guest at the destination.
	autostarts bool
	// job is nil unless the URI names one.
	job *source.Job

	features  []uint32
	client    *protocol.Client // open, and not yet a transfer's
	transfer  *source.Transfer
	keepAlive sync.Once
}

// Serve serves a connection to the named peer's socket, until it or ctx ends.
// With no name, the URI's parameter "peer" says which is meant.
func (s Server) Serve(ctx context.Context, peer string, socket net.Conn) {
	s.serve(ctx, peer, socket, true)
}

// ServeRedirected is for a connection that the firewall has redirected to us. It is never left to stock libvirt,
// because the firewall would redirect our connection to that too.
func (s Server) ServeRedirected(ctx context.Context, peer string, socket net.Conn) {
	s.serve(ctx, peer, socket, false)
}

func (s Server) serve(ctx context.Context, peer string, socket net.Conn, mayUseStock bool) {
	ctx, hangUp := context.WithCancelCause(ctx)
	defer hangUp(source.ErrHungUp)
	context.AfterFunc(ctx, func() { socket.Close() })
	p := &proxy{Server: s, peer: peer, conn: rpc.NewConn(socket), ctx: ctx, hangUp: hangUp, mayUseStock: mayUseStock}
	if peer != "" {
		go p.watchPeer()
	}

	// Reading goes on during a call, so that the caller's end is seen at once.
	packets := make(chan rpc.Packet) // closed by the reader
	go func() {
		defer close(packets)
		defer hangUp(source.ErrHungUp)
		for {
			packet, err := p.conn.Read()
			if err != nil {
				return
			}
			if packet.Program != rpc.KeepAlive {
				packets <- packet
			}
		}
	}()
	for packet := range packets {
		if p.handle(packet) != nil {
			hangUp(source.ErrHungUp)
		}
	}
	p.close()
}

func (p *proxy) handle(packet rpc.Packet) error {
	if isTaken, err := p.tryStock(packet); isTaken {
		return err
	}
	if packet.Type == rpc.TypeStream {
		if p.transfer == nil {
			return nil
		}
		return p.transfer.TakeStream(packet)
	}
	payload, err := p.answer(packet)
	if err != nil && !rpc.IsCancelled(err) {
		p.Host.Log.WithField("peer", p.peer).WithError(err).Warn("a call from libvirt failed")
	}
	err = p.conn.Reply(packet.Header, payload, rpc.AsError(err))
	if p.transfer != nil {
		p.transfer.Replied()
	}
	return err
}

func (p *proxy) answer(call rpc.Packet) ([]byte, error) {
	const noAuthentication = 0
	if call.Program != rpc.Remote || call.Type != rpc.TypeCall {
		call.Procedure = 0
	}
	switch call.Procedure {
	case rpc.AuthList:
		return rpc.Words(1, noAuthentication), nil
	case rpc.Open:
		parameters := parametersOf(call)
		p.autostarts = parameters.Get(protocol.MoveParameter) == protocol.WithAutostart
		if err := p.joinJob(parameters.Get(protocol.JobParameter)); err != nil {
			return nil, err
		}
		if err := p.route(parameters.Get("peer")); err != nil {
			return nil, err
		}
		return nil, p.open()
	case rpc.SupportsFeature:
		return p.supports(call.Payload)
	case rpc.Prepare, rpc.PrepareTunnel, rpc.OldPrepare:
		return p.prepare(call)
	case rpc.Finish, rpc.OldFinish:
		return p.finish(call)
	case rpc.Close:
		p.close()
		return nil, nil
	}
	return nil, fmt.Errorf("this URI is only a destination for `virsh migrate`, and takes no other call (procedure %d)",
		call.Procedure)
}

func (p *proxy) joinJob(id string) (err error) {
	if id == "" {
		return nil
	}
	p.job, err = p.Source.FindJob(id)
	if err != nil {
		return err
	}
	return p.job.Connect(p.hangUp)
}

func (p *proxy) route(peer string) (err error) {
	if p.peer != "" {
		return nil
	}
	if peer == "" {
		return errors.New("this URI must name the destination: add &peer=HOST to it")
	}
	p.peer, err = p.Host.Settings().Route(p.ctx, peer)
	if err != nil {
		return err
	}
	go p.watchPeer()
	return nil
}

// parametersOf returns those of the URI that a call opens.
func parametersOf(open rpc.Packet) url.Values {
	_, query, _ := strings.Cut(rpc.OpenName(open.Payload), "?")
	parameters, _ := url.ParseQuery(query) // Those that cannot be read are not ours.
	return parameters
}

// watchPeer hangs up as soon as the peer is removed or has another key. A session follows any other change.
func (p *proxy) watchPeer() {
	settings := p.Host.Settings()
	first, _ := settings.PeerNamed(p.peer)
	for settings.Replaced.Wait(p.ctx) == nil {
		settings = p.Host.Settings()
		if now, known := settings.PeerNamed(p.peer); !known || now.Fingerprint != first.Fingerprint {
			p.hangUp(fmt.Errorf("peer %s was removed, or its key was changed", p.peer))
		}
	}
}

func (p *proxy) open() error {
	if p.client != nil && p.client.Context().Err() == nil {
		return nil
	}
	client, err := protocol.DialAndGreet(p.ctx, p.Host.Settings().Config, p.peer)
	if err != nil {
		return err
	}
	p.client = client
	p.features = client.Hello.LibvirtFeatures
	return nil
}

func (p *proxy) supports(payload []byte) ([]byte, error) {
	const no, yes = 0, 1
	feature, err := rpc.Word(payload)
	switch {
	case feature == featureKeepAlive:
		p.keepAlive.Do(func() { go p.pong() })
	case !slices.Contains(p.features, feature):
		return rpc.Words(no), err
	}
	return rpc.Words(yes), err
}

// pong does not wait to be asked, for a ping may be stuck behind data.
func (p *proxy) pong() {
	for p.conn.Pong() == nil {
		select {
		case <-time.After(pongEvery):
		case <-p.ctx.Done():
			return
		}
	}
}

func (p *proxy) prepare(call rpc.Packet) ([]byte, error) {
	m, err := rpc.ParseMigration(call.Procedure, call.Payload)
	if err != nil {
		return nil, err
	}
	m.Flags &^= rpc.Tunnelled
	if call.Procedure == rpc.PrepareTunnel {
		m.Flags |= rpc.Tunnelled
	}
	if err := protocol.CheckFlags(m); err != nil {
		return nil, err
	}
	p.endTransfer()
	if err := p.open(); err != nil {
		return nil, err
	}
	p.transfer = p.Source.NewTransfer(p.ctx, p.client, p.job, p.autostarts)
	p.client = nil
	prepared, err := p.transfer.Prepare(m, p.conn, call.Header)
	if err != nil {
		p.endTransfer()
		return nil, err
	}
	return prepared.Encode(call.Procedure), nil
}

func (p *proxy) finish(call rpc.Packet) ([]byte, error) {
	m, err := rpc.ParseMigration(call.Procedure, call.Payload)
	if err != nil {
		return nil, err
	}
	if p.transfer == nil {
		return nil, errors.New("no migration was prepared on this connection")
	}
	return p.transfer.Finish(m)
}

func (p *proxy) endTransfer() {
	if p.transfer != nil {
		p.transfer.Close()
		p.transfer = nil
	}
}

// close is the last thing that virsh waits for, so it waits for the outcome.
func (p *proxy) close() {
	p.endTransfer()
	if p.client != nil {
		p.client.Close()
	}
}
