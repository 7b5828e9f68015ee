package link

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
)

// A frame is a kind, a 16-bit length and a payload. The kinds below these two
// are data for the lane of that number.
const (
	kindPositions = 0x80
	kindClose     = 0x81

	frameHeader = 3
	maxPayload  = 16<<10 - frameHeader // fills one TLS record
)

const (
	reportEvery    = 50 * time.Millisecond
	reportBytes    = 256 << 10
	heartbeatEvery = time.Second
	// After this much silence a new connection is quicker than TCP's back-off.
	silenceLimit = 8 * time.Second
	closeLinger  = 2 * time.Second
)

var errProtocol = errors.New("the peer broke the link protocol")

// A carrier is one connection of a session.
type carrier struct {
	*Session
	conn *tls.Conn

	// Guarded by the session's mutex.
	broken     bool
	reportedAt time.Time
}

// carry runs the session over conn until the connection breaks, stop ends or the
// session does. The peer has said how much it has.
func (s *Session) carry(stop context.Context, conn *tls.Conn, peer [lanes]position) {
	defer conn.NetConn().Close()
	if s.rewind(peer) != nil || conn.SetDeadline(time.Time{}) != nil {
		return
	}
	s.mu.Lock()
	s.socket = conn.NetConn()
	s.mu.Unlock()
	c := &carrier{Session: s, conn: conn}
	ctx, broke := context.WithCancel(stop)
	var running sync.WaitGroup
	running.Go(func() { c.send() })
	running.Go(func() {
		if err := c.receive(); errors.Is(err, errProtocol) || errors.Is(err, ErrClosed) {
			s.end(err)
		}
		broke()
	})
	c.keepTime(ctx)
	conn.NetConn().Close()
	s.mu.Lock()
	c.broken = true
	s.changed.Broadcast()
	s.mu.Unlock()
	running.Wait()
}

// keepTime wakes the sender for its reports, until the connection is done with.
func (c *carrier) keepTime(ctx context.Context) {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	for c.Silence() < min(silenceLimit, c.patience()) {
		select {
		case <-ticker.C:
			c.wake()
		case <-ctx.Done():
			return
		case <-c.ctx.Done():
			select {
			case <-ctx.Done():
			case <-time.After(closeLinger):
			}
			return
		}
	}
}

func (s *Session) positions() (own [lanes]position) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.lanes {
		own[i] = s.lanes[i].own
	}
	return own
}

func (s *Session) rewind(peer [lanes]position) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.acknowledge(peer); err != nil {
		s.end(err)
		return err
	}
	for i := range s.lanes {
		s.lanes[i].sent = peer[i].Received
	}
	s.heard = time.Now()
	return nil
}

func (s *Session) acknowledge(peer [lanes]position) error {
	for i, p := range peer {
		l := &s.lanes[i]
		if p.Received < l.peer.Received || p.Received > l.sent || p.Consumed < 0 || p.Consumed > p.Received {
			return fmt.Errorf("%w: it acknowledged what was not sent", errProtocol)
		}
		l.out.Next(int(p.Received - l.peer.Received))
		l.peer = p
	}
	s.noteBusy()
	return nil
}

func (c *carrier) send() {
	buffer := make([]byte, frameHeader, frameHeader+maxPayload)
	for {
		frame := c.awaitFrame(buffer)
		if frame == nil {
			return
		}
		binary.BigEndian.PutUint16(frame[1:], uint16(len(frame)-frameHeader))
		if _, err := c.conn.Write(frame); err != nil || frame[0] == kindClose {
			return
		}
		if frame[0] == byte(Bulk) {
			_ = c.limiter.WaitN(c.ctx, len(frame)) // The wait fails only when the session ends.
		}
	}
}

func (c *carrier) awaitFrame(frame []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; !c.broken; c.changed.Wait() {
		if c.reportIsDue() {
			return c.report(frame)
		}
		for i := range c.lanes {
			l := &c.lanes[i]
			size := min(l.sendable(), maxPayload)
			if size > 0 && (Lane(i) == Control || c.ctx.Err() == nil) {
				frame[0] = byte(i)
				frame = append(frame, l.out.Bytes()[l.sent-l.peer.Received:][:size]...)
				l.sent += size
				c.noteBusy()
				c.changed.Broadcast()
				return frame
			}
		}
		if c.ctx.Err() != nil {
			frame[0] = kindClose
			return frame
		}
	}
	return nil
}

func (c *carrier) reportIsDue() bool {
	var news int64
	for i := range c.lanes {
		l := &c.lanes[i]
		news += l.own.Received - l.reported.Received + l.own.Consumed - l.reported.Consumed
	}
	age := time.Since(c.reportedAt)
	return news >= reportBytes || news > 0 && age >= reportEvery || age >= heartbeatEvery
}

func (c *carrier) report(frame []byte) []byte {
	frame[0] = kindPositions
	c.reportedAt = time.Now()
	for i := range c.lanes {
		l := &c.lanes[i]
		l.reported = l.own
		frame = binary.BigEndian.AppendUint64(frame, uint64(l.own.Received))
		frame = binary.BigEndian.AppendUint64(frame, uint64(l.own.Consumed))
	}
	return frame
}

// receive never waits for a lane's reader: the window leaves room for all that
// the peer may send.
func (c *carrier) receive() error {
	in := bufio.NewReaderSize(c.conn, 2*maxPayload)
	buffer := make([]byte, 1<<16)
	for {
		if _, err := io.ReadFull(in, buffer[:frameHeader]); err != nil {
			return err
		}
		kind, payload := buffer[0], buffer[:binary.BigEndian.Uint16(buffer[1:])]
		if _, err := io.ReadFull(in, payload); err != nil {
			return err
		}
		if err := c.take(kind, payload); err != nil {
			return err
		}
	}
}

func (s *Session) take(kind byte, payload []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.changed.Broadcast()
	s.heard = time.Now()
	switch {
	case kind == kindClose:
		return ErrClosed
	case kind == kindPositions:
		var peer [lanes]position
		if _, err := binary.Decode(payload, binary.BigEndian, &peer); err != nil {
			return fmt.Errorf("%w: %w", errProtocol, err)
		}
		return s.acknowledge(peer)
	case Lane(kind) >= lanes:
		return fmt.Errorf("%w: unknown frame %#x", errProtocol, kind)
	}
	l := &s.lanes[kind]
	if l.in.Len()+len(payload) > window {
		return fmt.Errorf("%w: it sent more than the window of %d bytes", errProtocol, window)
	}
	l.in.Write(payload)
	l.own.Received += int64(len(payload))
	return nil
}
