package peerlink

import (
	"slices"
	"sync"
	"time"

	"handoff/internal/bandwidth"
	"handoff/internal/config"
	"handoff/internal/link"
)

// Each connection asks before it writes bulk data, and asks again soon if it is refused. So nothing here waits or
// needs a goroutine, and a connection in another process is like any other.

const (
	shortestPoll = 2 * time.Millisecond
	longestPoll  = 20 * time.Millisecond
	// A connection that has not asked for this long has lost its place.
	placeKeptFor = 100 * time.Millisecond
	// One that has asked within this time counts as sending.
	sendingFor   = time.Second
	measureEvery = time.Millisecond
)

// A limit is something that connections wait for: a line's window, or a configured bandwidth.
type limit interface {
	// room returns how much may be written now, or noLimit.
	room(now time.Time) int64
	// leastGrant is the room that is worth waiting for.
	leastGrant() int64
	take(bytes int64)
	// refuse returns how long it may take until there is that much more room.
	refuse(lacking int64) time.Duration
}

// shares divides the links among their connections.
type shares struct {
	mu sync.Mutex
	// host is the bandwidth for all peers together.
	host      bucket
	schedules map[string]bandwidth.Schedule // by the peer's name
	all       []*share
}

// A line is the way to one peer, for as long as a connection uses it.
type line struct {
	peer       string
	path       path
	bandwidth  bucket
	window     window
	measuredAt time.Time
	// restartedAt is when BBR was last restarted on its connections.
	restartedAt time.Time
}

// A share is one connection's part. The lock of shares guards it.
type share struct {
	shares  *shares
	line    *line
	socket  tcpSocket
	state   tcpState
	demand  link.Demand
	askedAt time.Time
	// waitsFor is nil unless the last demand was refused. waitingSince is then its place in the queue.
	waitsFor     limit
	waitingSince time.Time
}

func (s *shares) configure(settings *config.Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.host.schedule = settings.Bandwidth
	s.schedules = map[string]bandwidth.Schedule{}
	for _, peer := range settings.Peers {
		s.schedules[peer.Name], _ = peer.Schedule() // It was checked when the peer was read.
	}
	for _, sh := range s.all {
		sh.line.bandwidth.schedule = s.schedules[sh.line.peer]
	}
}

// limitOf returns the configured bandwidth to a peer, in bytes a second, or 0.
func (s *shares) limitOf(peer string, now time.Time) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return lowerLimit(s.host.schedule.At(now), s.schedules[peer].At(now))
}

// lowerLimit takes 0 for no limit.
func lowerLimit(a, b int64) int64 {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}

func (s *shares) join(peer string, by path, socket tcpSocket) *share {
	s.mu.Lock()
	defer s.mu.Unlock()
	joined := &share{shares: s, socket: socket}
	joined.line = &line{peer: peer, path: by, bandwidth: bucket{schedule: s.schedules[peer]}}
	if i := slices.IndexFunc(s.all, func(other *share) bool { return other.line.peer == peer }); i >= 0 {
		joined.line = s.all[i].line
	}
	if joined.line.path != by {
		joined.line.path, joined.line.window = by, window{}
	}
	s.all = append(s.all, joined)
	return joined
}

func (sh *share) leave() {
	s := sh.shares
	s.mu.Lock()
	defer s.mu.Unlock()
	s.all = slices.DeleteFunc(s.all, func(other *share) bool { return other == sh })
}

func (sh *share) limits() []limit {
	all := []limit{&sh.line.window, &sh.line.bandwidth, &sh.shares.host}
	if sh.demand.IgnoresSettings {
		return all[:1]
	}
	return all
}

func (sh *share) ask(demand link.Demand, now time.Time) link.Grant {
	s := sh.shares
	s.mu.Lock()
	defer s.mu.Unlock()
	if !sh.isWaiting(now) {
		sh.waitingSince = now
	}
	sh.demand, sh.askedAt = demand, now
	s.measure(sh.line, now)
	grant := link.Grant{Limit: sh.partOfBandwidth(now)}
	allowed := demand.Bytes
	for _, l := range sh.limits() {
		sh.waitsFor = l
		room := l.room(now)
		reserved, isOutranked := sh.aheadAt(l, now)
		lacking := min(demand.Bytes, l.leastGrant()) - (room - reserved)
		if isOutranked {
			grant.Wait, grant.IsOutranked = longestPoll, true
			return grant
		}
		if lacking > 0 {
			grant.Wait = min(max(l.refuse(lacking), shortestPoll), longestPoll)
			return grant
		}
		allowed = min(allowed, room-reserved)
	}
	if allowed < demand.Bytes {
		allowed = sh.inWholePackets(allowed)
	}
	sh.waitsFor = nil
	for _, l := range sh.limits() {
		l.take(allowed)
	}
	grant.Bytes = allowed
	return grant
}

// inWholePackets rounds a grant down. TCP sends each grant at once, and a short packet at its end would take as much
// of the window as a full one, and have as long a header.
func (sh *share) inWholePackets(bytes int64) int64 {
	packet := sh.state.packetSize
	if packet == 0 {
		return bytes
	}
	if payload := link.PayloadIn(bytes - bytes%packet); payload > 0 {
		return payload
	}
	return bytes
}

func (sh *share) isWaiting(now time.Time) bool {
	return sh.waitsFor != nil && now.Sub(sh.askedAt) < placeKeptFor
}

// aheadAt returns the demands of equals that have waited longer for a limit, and whether a connection of higher
// priority needs it. One whose data waits in TCP needs the line, even if the window has no limit.
func (sh *share) aheadAt(l limit, now time.Time) (reserved int64, isOutranked bool) {
	for _, other := range sh.shares.all {
		isWaiting := other.isWaiting(now) && other.waitsFor == l
		fillsLine := l == &other.line.window && other.state.unsent > 0 && !other.state.isStalled
		switch priority := other.demand.Priority; {
		case priority > sh.demand.Priority && (isWaiting || fillsLine):
			return 0, true
		case priority == sh.demand.Priority && isWaiting && other.waitingSince.Before(sh.waitingSince):
			reserved += other.demand.Bytes
		}
	}
	return reserved, false
}

// partOfBandwidth divides each configured bandwidth among the connections of this priority that are sending.
func (sh *share) partOfBandwidth(now time.Time) int64 {
	if sh.demand.IgnoresSettings {
		return 0
	}
	onHost, onLine := int64(1), int64(1)
	for _, other := range sh.shares.all {
		if other == sh || other.demand.Priority != sh.demand.Priority || now.Sub(other.askedAt) > sendingFor {
			continue
		}
		onHost++
		if other.line == sh.line {
			onLine++
		}
	}
	return lowerLimit(sh.shares.host.schedule.At(now)/onHost, sh.line.bandwidth.schedule.At(now)/onLine)
}

// measure takes the round trip from the busiest connection, whose samples are the freshest.
func (s *shares) measure(l *line, now time.Time) {
	if now.Sub(l.measuredAt) < measureEvery {
		return
	}
	l.measuredAt = now
	var f flow
	busiest := int64(-1)
	for _, sh := range s.all {
		if sh.line != l {
			continue
		}
		before := sh.state
		state, isOpen := sh.socket.state()
		sh.state = state
		f.hasLost = f.hasLost || isOpen && state.resentPackets != before.resentPackets
		if !isOpen || state.isStalled {
			continue
		}
		f.delivered += int64(state.deliveredPackets-before.deliveredPackets) * state.packetSize
		f.unsent += state.unsent
		f.outstanding += state.unsent + state.inFlight
		if busiest < 0 || state.leastRoundTrip < f.leastRoundTrip {
			f.leastRoundTrip = state.leastRoundTrip
		}
		if state.inFlight > busiest {
			busiest, f.roundTrip = state.inFlight, state.roundTrip
		}
	}
	l.window.observe(f, now)
	if l.window.replacesProbeRTT(f.leastRoundTrip) && now.Sub(l.restartedAt) > restartBBREvery {
		l.restartedAt = now
		for _, sh := range s.all {
			if sh.line == l {
				sh.socket.restartBBR()
			}
		}
	}
}
