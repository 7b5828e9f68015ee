// Package presend sends a peer data ahead of a handoff: a running guest's blocks, for its
// cache there, or a base. It also estimates a handoff. The sending side needs no daemon.
package presend

import (
	"context"
	"sync"
	"time"

	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
)

// A Sender sends to one peer.
type Sender struct {
	Host *local.Host
	Peer string
	// Bandwidth caps it, in bytes a second, unless it is 0.
	Bandwidth int64
	// IgnoresSettings exempts it from the bandwidth that is configured.
	IgnoresSettings bool
	// Progress, if not nil, is called a few times a second.
	Progress func(control.Moment)

	// opened, if not nil, is given each session before it sends.
	opened func(*link.Session)
	// measured, if not nil, is called like Progress.
	measured func(control.Moment, progress.Reading)
}

// A Receipt has the fields of migrate.Receipt, which describes them.
type Receipt struct {
	Input, Sent int64
	Warning     string
}

// A session is one request to send ahead, and the segments that follow it.
type session struct {
	Sender
	client *protocol.Client
	// reply is the peer's to the request.
	reply   protocol.Reply
	encoder *pipeline.Sender
}

// open makes the request, with an offer of all bases. The caller closes the session's client.
func (s Sender) open(ctx context.Context, request protocol.PresendRequest) (*session, error) {
	offer, err := pipeline.Offer(s.Host, request.Bases, 0)
	if err != nil {
		return nil, err
	}
	request.Bases, request.HistoryBlocks = offer.Bases, offer.HistoryBlocks
	client, err := s.dial(ctx)
	if err != nil {
		return nil, err
	}
	client.Session.SetPriority(link.Background)
	if s.IgnoresSettings {
		client.Session.IgnoreSettings()
	}
	if s.opened != nil {
		s.opened(client.Session)
	}
	reply, err := client.Call(ctx, protocol.Request{Presend: &request})
	if err != nil {
		client.Close()
		return nil, err
	}
	return &session{Sender: s, client: client, reply: reply}, nil
}

// dial greets the peer, since the first mode goes by the round trip. A peer whose libvirtd is down ends the session
// at that. It can still take a base or fill a cache, so it is dialled again, and its round trip stays unknown.
func (s Sender) dial(ctx context.Context) (*protocol.Client, error) {
	settings := s.Host.Settings().Config
	client, err := protocol.DialAndGreet(ctx, settings, s.Peer)
	if err == nil || ctx.Err() != nil || protocol.IsLinkFailure(err) {
		return client, err
	}
	return protocol.Dial(ctx, settings, s.Peer)
}

// run calls send once the peer is ready for segments.
func (s *session) run(ctx context.Context, send func(context.Context) error) (err error) {
	defer context.AfterFunc(ctx, s.client.Close)()
	if s.Bandwidth > 0 {
		s.client.Session.LimitBulk(s.Bandwidth)
	}
	s.encoder, err = pipeline.NewSender(s.client.Context(), s.Host, s.Host.Settings(), s.client, s.reply, nil)
	if err != nil {
		return err
	}
	s.encoder.FillsCache = true
	err = s.encoder.Serve(s.client, func() error { return send(s.client.Context()) })
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// deliver returns once the peer has all that produce writes.
func (s *session) deliver(ctx context.Context, pass progress.FirstPass, produce func(reduce.Sink) error) error {
	var sampling sync.WaitGroup
	defer sampling.Wait()
	ctx, stopSampling := context.WithCancel(ctx)
	defer stopSampling()
	sampling.Go(func() { s.encoder.Expect(ctx, pass) })

	return s.encoder.AdaptDuring(ctx, s.report, func() error {
		if err := produce(s.encoder); err != nil {
			return err
		}
		return s.encoder.Sync()
	})
}

// finish has the peer make what has been delivered durable.
func (s *session) finish(ctx context.Context, done protocol.PresendDone) (Receipt, protocol.Reply, error) {
	reply, err := s.client.Call(ctx, protocol.Request{PresendDone: &done})
	stats := s.encoder.Stats()
	return Receipt{Input: stats.Input, Sent: stats.Sent + stats.Asked}, reply, err
}

func (s *session) report(now control.Moment) {
	elapsed := time.Since(s.encoder.Began)
	now.Seconds = elapsed.Seconds()
	if s.Progress != nil {
		s.Progress(now)
	}
	if s.measured != nil {
		s.measured(now, s.encoder.Progress(elapsed))
	}
}

// Greet returns the peer's release of Handoff, if its libvirtd answers too.
func (s Sender) Greet(ctx context.Context) (string, error) {
	client, err := protocol.DialAndGreet(ctx, s.Host.Settings().Config, s.Peer)
	if err != nil {
		return "", err
	}
	defer client.Close()
	return client.Hello.Release, nil
}
