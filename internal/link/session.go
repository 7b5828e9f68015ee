// Package link joins two hosts with a session: a few ordered byte streams over
// one TLS connection, which is replaced without loss when it breaks.
package link

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// A Lane is one of a session's streams. A lower lane is always sent first.
type Lane uint8

// The lanes.
const (
	Control Lane = iota
	Repairs
	Bulk
	lanes
)

const (
	// window is how far a lane may run ahead of its reader. It covers 1 Gbit/s at 130 ms.
	window = 16 << 20
	// A write to the bulk lane returns once this little is left to send.
	bulkQueue = 64 << 10
)

// mostUnsent is how much may be left to send when a write returns.
func (l Lane) mostUnsent() int64 {
	if l == Bulk {
		return bulkQueue
	}
	return window
}

// ErrClosed is the cause of a session that either end closed on purpose.
var ErrClosed = errors.New("the link was closed")

type sessionID [16]byte

// A Session outlives its connections. It ends when it is closed, or when the
// peer has been silent for longer than its timeout.
type Session struct {
	id      sessionID
	peer    Credential
	limiter *rate.Limiter // of the bulk lane
	ctx     context.Context
	end     context.CancelCauseFunc

	mu         sync.Mutex
	changed    sync.Cond
	lanes      [lanes]lane
	latest     net.Conn // It is nil at first.
	heard      time.Time
	maxSilence time.Duration
	// busy is how long bulk data has waited to be sent, not counting the wait since busySince.
	busy       time.Duration
	busySince  time.Time
	roundTrips int64
	// demand has the priority and the exemption with which the session asks its Carrier.
	demand Demand
	// grant is the latest, and refusedAt is when one last gave nothing.
	grant     Grant
	refusedAt time.Time
}

// Positions in a lane count bytes from the start of the session.
type lane struct {
	out      queue // what the peer has not acknowledged
	sent     int64
	peer     position
	in       queue
	own      position
	reported position
	// awaitsAnswer means that it has been written to since the peer last sent anything in it.
	awaitsAnswer bool
}

// A position is an acknowledgement. Received frees the sender's copy, and
// Consumed opens its window.
type position struct{ Received, Consumed int64 }

func (l *lane) unsent() int64 { return l.peer.Received + l.out.length - l.sent }

func (l *lane) sendable() int64 { return max(0, min(l.unsent(), l.peer.Consumed+window-l.sent)) }

func newSession(id sessionID, peer Credential, timeout time.Duration) *Session {
	s := &Session{id: id, peer: peer, maxSilence: timeout, heard: time.Now()}
	s.limiter = rate.NewLimiter(rate.Inf, 2*maxPayload)
	s.changed.L = &s.mu
	s.ctx, s.end = context.WithCancelCause(context.Background())
	context.AfterFunc(s.ctx, s.wake)
	return s
}

func (s *Session) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changed.Broadcast()
}

// Peer returns what the other end is known by.
func (s *Session) Peer() Credential { return s.peer }

// Context ends when the session does, with the reason as its cause.
func (s *Session) Context() context.Context { return s.ctx }

// Close ends the session. What was written to the control lane is still sent,
// if the connection is up.
func (s *Session) Close() { s.end(ErrClosed) }

// Silence returns how long ago the peer was last heard. The peer sends something every second.
func (s *Session) Silence() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.heard)
}

// SetPatience changes the timeout: how long the peer may be silent.
func (s *Session) SetPatience(timeout time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.maxSilence = timeout
}

func (s *Session) timeout() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.maxSilence
}

// LimitBulk caps the bulk lane, in bytes a second.
func (s *Session) LimitBulk(limit int64) { s.limiter.SetLimit(rate.Limit(limit)) }

// SetPriority says whose bulk data this session's goes before, on a link that it shares.
func (s *Session) SetPriority(priority Priority) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.demand.Priority = priority
}

// IgnoreSettings exempts the bulk lane from the bandwidth that is configured for the host and the peer.
func (s *Session) IgnoreSettings() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.demand.IgnoresSettings = true
}

// BulkUsage returns how much of the bulk lane the peer has acknowledged, and for how long
// in all that lane has had data waiting for the link.
func (s *Session) BulkUsage() (delivered int64, busy time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.noteBusy()
	return s.lanes[Bulk].peer.Received, s.busy
}

// RoundTrips counts how often the peer has answered a write. It leaves out the bulk lane, whose writer does not
// wait for answers.
func (s *Session) RoundTrips() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roundTrips
}

func (s *Session) noteBusy() {
	now := time.Now()
	if !s.busySince.IsZero() {
		s.busy += now.Sub(s.busySince)
	}
	s.busySince = now
	// Data that waits for the peer to read is not waiting for the link.
	if s.lanes[Bulk].sendable() == 0 {
		s.busySince = time.Time{}
	}
}

// Lane returns one of the streams. Each write stays in one piece.
func (s *Session) Lane(number Lane) io.ReadWriter { return stream{s, number} }

type stream struct {
	*Session
	number Lane
}

func (s stream) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &s.lanes[s.number]
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	l.out.write(p)
	l.awaitsAnswer = s.number != Bulk
	s.noteBusy()
	s.changed.Broadcast()
	for l.unsent() > s.number.mostUnsent() {
		if s.ctx.Err() != nil {
			return 0, context.Cause(s.ctx)
		}
		s.changed.Wait()
	}
	return len(p), nil
}

func (s stream) Read(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &s.lanes[s.number]
	for l.in.length == 0 {
		if s.ctx.Err() != nil {
			return 0, context.Cause(s.ctx)
		}
		s.changed.Wait()
	}
	n := l.in.read(p)
	l.own.Consumed += int64(n)
	// A smaller report waits for the connection's next tick.
	if s.unreported() >= reportBytes {
		s.changed.Broadcast()
	}
	return n, nil
}

// TimeoutOf returns how long a session's peer may be silent.
func TimeoutOf(s *Session) time.Duration { return s.timeout() }

// BulkReceived returns how much of a session's bulk lane has come from the peer.
func BulkReceived(s *Session) int64 { return s.positions()[Bulk].Received }
