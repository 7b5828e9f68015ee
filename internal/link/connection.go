package link

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A frame is a kind, a 16-bit length and a payload. The kinds below these two
// are data for the lane of that number.
const (
	kindPositions = 0x80
	kindClose     = 0x81

	frameHeader = 3
	maxFrame    = 16 << 10 // It fills one TLS record.
	maxPayload  = maxFrame - frameHeader
)

// PayloadIn returns how much of a lane fits in so many bytes of TCP's, if it is written at once.
func PayloadIn(bytes int64) int64 {
	const recordOverhead = 22 // in TLS 1.3: a header, the type and the tag
	const fullRecord = maxFrame + recordOverhead
	records := (bytes + fullRecord - 1) / fullRecord
	return bytes - records*(frameHeader+recordOverhead)
}

const (
	reportEvery    = 50 * time.Millisecond
	reportBytes    = 256 << 10
	heartbeatEvery = time.Second
	// After this much silence a new connection is quicker than TCP's back-off, and may take another path.
	redialAfter = 4 * time.Second
	// The end that was dialled waits longer, since it hears bulk data, whose frames take long on a slow link.
	hangUpAfter = 8 * time.Second
	closeLinger = 2 * time.Second
)

var errProtocol = errors.New("the peer broke the link protocol")

// A connection carries a session until it breaks.
type connection struct {
	*Session
	conn   *tls.Conn
	socket *socket
	// burstFrames is how many frames are written at once.
	burstFrames atomic.Int64
	// carrier is nil if the connection shares its link with no other.
	carrier Carrier
	// askAgain wakes the sender at askAt.
	askAgain *time.Timer

	// Guarded by the session's mutex.
	broken     bool
	reportedAt time.Time
	// credit is how much of the bulk lane may be sent without asking the carrier.
	credit int64
	askAt  time.Time
}

// resume is carry for a connection on which nothing of the lanes has been sent. The peer's positions say what it has
// received.
func (s *Session) resume(stop context.Context, conn *tls.Conn, peer [lanes]position, silenceLimit time.Duration) {
	if s.rewind(peer) != nil {
		conn.NetConn().Close()
		return
	}
	s.carry(stop, conn, silenceLimit)
}

// carry runs the session over conn until the connection breaks, stop ends or the
// session does, or the peer is silent for too long.
func (s *Session) carry(stop context.Context, conn *tls.Conn, silenceLimit time.Duration) {
	defer conn.NetConn().Close()
	if conn.SetDeadline(time.Time{}) != nil {
		return
	}
	c := &connection{Session: s, conn: conn}
	c.socket, _ = conn.NetConn().(*socket) // Both ends make their connections with tune.
	c.socket.readAhead()
	widenWindows(c.socket.Conn)
	c.carrier, _ = c.socket.Conn.(Carrier)
	c.askAgain = time.AfterFunc(reportEvery, c.wake)
	defer c.askAgain.Stop()
	c.burstFrames.Store(1)
	s.mu.Lock()
	s.latest = c.socket.Conn
	s.mu.Unlock()
	ctx, broke := context.WithCancel(stop)
	var running sync.WaitGroup
	running.Go(func() { c.send() })
	running.Go(func() {
		if err := c.receive(); errors.Is(err, errProtocol) || errors.Is(err, ErrClosed) {
			s.end(err)
		}
		broke()
	})
	c.tick(ctx, silenceLimit)
	conn.NetConn().Close()
	s.mu.Lock()
	c.broken = true
	s.changed.Broadcast()
	s.mu.Unlock()
	running.Wait()
}

// tick wakes the sender for its reports, until the connection is done with.
func (c *connection) tick(ctx context.Context, silenceLimit time.Duration) {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	for c.Silence() < min(silenceLimit, c.timeout()) {
		select {
		case <-ticker.C:
			c.fitBurst()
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
		l.out.discard(p.Received - l.peer.Received)
		l.peer = p
	}
	s.noteBusy()
	return nil
}

// A burst is frames that are written at once.
type burst struct {
	frames []byte
	// bulk is how many of its bytes belong to the bulk lane.
	bulk   int
	isLast bool
}

func (b *burst) add(kind byte, payload []byte) { copy(b.addFrame(kind, len(payload)), payload) }

// addFrame returns the frame's payload, for the caller to fill.
func (b *burst) addFrame(kind byte, size int) (payload []byte) {
	b.frames = append(b.frames, kind)
	b.frames = binary.BigEndian.AppendUint16(b.frames, uint16(size))
	start := len(b.frames)
	b.frames = slices.Grow(b.frames, size)[:start+size]
	if kind == byte(Bulk) {
		b.bulk += frameHeader + size
	}
	return b.frames[start:]
}

func (c *connection) send() {
	var b burst
	write := func() error {
		_, err := c.conn.Write(b.frames)
		return err
	}
	for {
		b = burst{frames: b.frames[:0]}
		if !c.awaitBurst(&b) || c.socket.gather(write) != nil || b.isLast {
			return
		}
		for ; b.bulk > 0; b.bulk -= maxFrame {
			_ = c.limiter.WaitN(c.ctx, min(b.bulk, maxFrame)) // The wait fails only when the session ends.
		}
	}
}

// awaitBurst reports false once the connection has broken.
func (c *connection) awaitBurst(b *burst) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; ; c.changed.Wait() {
		c.askForCredit()
		if c.broken {
			return false
		}
		if c.reportIsDue() {
			b.add(kindPositions, c.report())
		}
		for range c.burstFrames.Load() {
			c.addData(b)
		}
		if len(b.frames) == 0 && c.ctx.Err() != nil {
			b.add(kindClose, nil)
			b.isLast = true
		}
		if len(b.frames) > 0 {
			return true
		}
	}
}

// askForCredit unlocks the session meanwhile, since the carrier may have to ask another process.
func (c *connection) askForCredit() {
	wanted := min(c.lanes[Bulk].sendable(), c.burstFrames.Load()*maxPayload)
	if c.carrier == nil {
		c.credit = wanted
		return
	}
	if wanted == 0 || c.credit > 0 || time.Now().Before(c.askAt) {
		return
	}
	demand := c.demand
	demand.Bytes = wanted
	c.mu.Unlock()
	grant := c.carrier.Ask(demand)
	c.mu.Lock()
	c.credit, c.grant = grant.Bytes, grant
	if grant.Bytes == 0 {
		c.refusedAt = time.Now()
		c.askAt = c.refusedAt.Add(grant.Wait)
		c.askAgain.Reset(grant.Wait)
	}
}

// addData adds a frame of the first lane that can send, if any can.
func (c *connection) addData(b *burst) {
	for number := range lanes {
		l := &c.lanes[number]
		size := min(l.sendable(), maxPayload)
		if number == Bulk {
			size = min(size, c.credit)
			c.credit -= size
		}
		if size == 0 || number != Control && c.ctx.Err() != nil {
			continue
		}
		l.out.peek(b.addFrame(byte(number), int(size)), l.sent-l.peer.Received)
		l.sent += size
		c.noteBusy()
		if l.unsent() <= number.mostUnsent() {
			c.changed.Broadcast()
		}
		return
	}
}

// unreported is how far our positions are from those that the peer knows.
func (s *Session) unreported() (bytes int64) {
	for i := range s.lanes {
		l := &s.lanes[i]
		bytes += l.own.Received - l.reported.Received + l.own.Consumed - l.reported.Consumed
	}
	return bytes
}

func (c *connection) reportIsDue() bool {
	news, age := c.unreported(), time.Since(c.reportedAt)
	return news >= reportBytes || news > 0 && age >= reportEvery || age >= heartbeatEvery
}

func (c *connection) report() (payload []byte) {
	c.reportedAt = time.Now()
	for i := range c.lanes {
		l := &c.lanes[i]
		l.reported = l.own
		payload = binary.BigEndian.AppendUint64(payload, uint64(l.own.Received))
		payload = binary.BigEndian.AppendUint64(payload, uint64(l.own.Consumed))
	}
	return payload
}

// receive never waits for a lane's reader: the window leaves room for all that
// the peer may send.
func (c *connection) receive() error {
	buffer := make([]byte, 1<<16)
	for {
		if _, err := io.ReadFull(c.conn, buffer[:frameHeader]); err != nil {
			return err
		}
		kind, payload := buffer[0], buffer[:binary.BigEndian.Uint16(buffer[1:])]
		if _, err := io.ReadFull(c.conn, payload); err != nil {
			return err
		}
		// The reader of the bulk lane is woken once for all the frames that have come together.
		moreHasCome := kind == byte(Bulk) && c.socket.in.Buffered() >= 2*maxFrame
		if err := c.take(kind, payload, moreHasCome); err != nil {
			return err
		}
	}
}

func (s *Session) take(kind byte, payload []byte, moreHasCome bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !moreHasCome {
		defer s.changed.Broadcast()
	}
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
	if l.in.length+int64(len(payload)) > window {
		return fmt.Errorf("%w: it sent more than the window of %d bytes", errProtocol, window)
	}
	if l.awaitsAnswer {
		l.awaitsAnswer = false
		s.roundTrips++
	}
	l.in.write(payload)
	l.own.Received += int64(len(payload))
	return nil
}
