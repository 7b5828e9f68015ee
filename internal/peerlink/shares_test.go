package peerlink

import (
	"slices"
	"testing"
	"time"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peers"
)

const (
	mbit  = 125_000
	frame = 16 << 10
)

// A simulation is one line with an endless buffer, and senders whose TCP fills that, as cubic would.
type simulation struct {
	t      *testing.T
	shares shares
	now    time.Time
	rate   float64 // bytes a second
	base   time.Duration
	// othersDelay is the queue of someone else, which takes none of the rate.
	othersDelay time.Duration
	freeAt      time.Time
	packets     []simulatedPacket
	senders     []*sender
}

type simulatedPacket struct {
	sender        *sender
	size          int64
	sentAt, ackAt time.Time
}

type sender struct {
	share     *share
	demand    link.Demand
	askAt     time.Time
	state     tcpState
	delivered int64
	// window is TCP's own, which grows as in slow start, up to a second's worth.
	window int64
	// paced is how much it may send now.
	paced float64
	// restarts counts those of BBR.
	restarts int
}

type simulatedSocket struct{ of *sender }

func (s simulatedSocket) state() (tcpState, bool) { return s.of.state, true }
func (s simulatedSocket) restartBBR()             { s.of.restarts++ }

func newSimulation(t *testing.T, rate float64, base time.Duration) *simulation {
	monday := time.Date(2027, time.January, 4, 7, 59, 50, 0, time.UTC)
	return &simulation{t: t, rate: rate, base: base, now: monday}
}

func (s *simulation) configure(host, peerB string) {
	settings := &config.Config{Set: peers.Set{Peers: []peers.Peer{{Name: "b", Bandwidth: peerB}}}}
	must(s.t, settings.Bandwidth.UnmarshalText([]byte(host)))
	s.shares.configure(settings)
}

func (s *simulation) add(peer string, priority link.Priority) *sender {
	added := &sender{demand: link.Demand{Bytes: frame, Priority: priority}, window: 10 * packetBytes}
	added.state = tcpState{packetSize: 1, roundTrip: s.base, leastRoundTrip: s.base}
	added.share = s.shares.join(peer, "address", simulatedSocket{added})
	s.senders = append(s.senders, added)
	return added
}

func (s *simulation) remove(gone *sender) {
	gone.share.leave()
	s.senders = slices.DeleteFunc(s.senders, func(each *sender) bool { return each == gone })
}

func (s *simulation) step() {
	s.now = s.now.Add(time.Millisecond)
	for len(s.packets) > 0 && !s.packets[0].ackAt.After(s.now) {
		p := s.packets[0]
		s.packets = s.packets[1:]
		p.sender.delivered += p.size
		state := &p.sender.state
		if state.inFlight > p.sender.window/2 {
			p.sender.window = min(p.sender.window+p.size, int64(s.rate*(1+s.base.Seconds())))
		}
		state.inFlight -= p.size
		state.deliveredPackets += uint32(p.size)
		state.roundTrip += (p.ackAt.Sub(p.sentAt) - state.roundTrip) / 8
	}
	for _, each := range s.senders {
		each.paced = min(each.paced, 0) + 1.2*float64(each.window)/(1000*each.state.roundTrip.Seconds())
		for each.state.unsent < 2*frame && !s.now.Before(each.askAt) {
			grant := each.share.ask(each.demand, s.now)
			each.state.unsent += grant.Bytes
			each.askAt = s.now.Add(grant.Wait)
			s.transmit(each)
		}
		s.transmit(each)
	}
}

func (s *simulation) transmit(from *sender) {
	for from.state.unsent > 0 && from.state.inFlight < from.window && from.paced > 0 {
		size := min(from.state.unsent, packetBytes)
		from.paced -= float64(size)
		from.state.unsent -= size
		from.state.inFlight += size
		s.freeAt = s.now.Add(s.queue() + time.Duration(float64(size)/s.rate*float64(time.Second)))
		s.packets = append(s.packets, simulatedPacket{from, size, s.now, s.freeAt.Add(s.base + s.othersDelay)})
	}
}

func (s *simulation) queue() time.Duration { return max(0, s.freeAt.Sub(s.now)) }

// run returns each sender's rate in Mbit/s, and the queue that is not exceeded for 95% of the time.
func (s *simulation) run(length time.Duration) (rates []float64, queue time.Duration) {
	for _, each := range s.senders {
		each.delivered = 0
	}
	var queues []time.Duration
	for range length.Milliseconds() {
		s.step()
		queues = append(queues, s.queue())
	}
	for _, each := range s.senders {
		rates = append(rates, float64(each.delivered)/length.Seconds()/mbit)
	}
	slices.Sort(queues)
	return rates, queues[len(queues)*95/100]
}

// expectRates lets the senders settle, and takes rates in Mbit/s.
func (s *simulation) expectRates(when string, want ...float64) {
	s.t.Helper()
	s.run(2 * time.Second)
	rates, _ := s.run(3 * time.Second)
	for i, rate := range rates {
		if rate < 0.85*want[i] || rate > 1.15*want[i]+0.05 {
			s.t.Errorf("%s, the rates are %.2f, want %v", when, rates, want)
			return
		}
	}
}

func TestQueueStaysShortAndTheLineFull(t *testing.T) {
	for _, rate := range []float64{2, 10, 100} {
		for _, base := range []time.Duration{time.Millisecond, 50 * time.Millisecond, 600 * time.Millisecond} {
			s := newSimulation(t, rate*mbit, base)
			s.add("b", link.Ordinary)
			expect := func(when string) {
				s.run(10*time.Second + 50*base)
				rates, queue := s.run(20 * time.Second)
				if rates[0] < 0.95*s.rate/mbit || queue > 50*time.Millisecond {
					t.Errorf("%.0f Mbit/s at %s, %s: it sends %.2f, with a queue of %s", rate, base, when, rates, queue)
				}
			}
			expect("at first")
			s.rate *= 3
			expect("once the line is faster")
			s.rate /= min(1.5*rate, 15)
			expect("once it is slower")
		}
	}
}

func TestALimitedGrantFillsItsLastPacket(t *testing.T) {
	const packet, overhead = 1448, 25
	sh := &share{state: tcpState{packetSize: packet}}
	for room, want := range map[int64]int64{
		1000: 1000, 1500: packet - overhead, 4500: 3*packet - overhead, 18000: 12*packet - 2*overhead,
	} {
		if got := sh.inWholePackets(room); got != want {
			t.Errorf("room for %d bytes gives %d, want %d", room, got, want)
		}
	}
}

func TestAVerySlowLineKeepsRoomForADelayedAcknowledgement(t *testing.T) {
	const rate, base = 1.25 * mbit, 50 * time.Millisecond
	now := time.Now()
	w := window{size: 12 * packetBytes}
	w.round = round{began: now.Add(-time.Second), delivered: rate, delay: 60 * time.Millisecond}
	w.endRound(base, now)
	beyondRoundTrip := w.size - int64(rate*base.Seconds())
	if beyondRoundTrip < 2.9*packetBytes || beyondRoundTrip > 4*packetBytes {
		t.Errorf("a cut leaves %d bytes beyond those of a round trip", beyondRoundTrip)
	}
}

func TestAShortQueueThatOverflowsIsCut(t *testing.T) {
	const rate, before = mbit / 2, 6 * packetBytes
	for _, hasLost := range []bool{false, true} {
		now := time.Now()
		w := window{size: before}
		w.round = round{began: now.Add(-time.Second), delay: 100 * time.Millisecond}
		w.observe(flow{delivered: rate, roundTrip: 101 * time.Millisecond, leastRoundTrip: time.Millisecond, hasLost: hasLost}, now)
		if isCut := w.size < 4*packetBytes; isCut != hasLost {
			t.Errorf("with losses: %t, the window is %d bytes", hasLost, w.size)
		}
	}
}

func TestSomeoneElsesQueueDoesNotStarveUs(t *testing.T) {
	for _, delay := range []time.Duration{10, 20, 23, 25, 40, 500} {
		s := newSimulation(t, 10*mbit, 50*time.Millisecond)
		s.add("b", link.Ordinary)
		s.run(5 * time.Second)
		s.othersDelay = delay * time.Millisecond
		if rates, _ := s.run(time.Minute); rates[0] < 7.5 {
			t.Errorf("behind %s, it sends %.2f Mbit/s", s.othersDelay, rates[0])
		}
	}
}

func TestHigherPriorityGoesFirst(t *testing.T) {
	for _, bandwidth := range []string{"unlimited", "10 Mbit/s"} {
		s := newSimulation(t, 10*mbit, 50*time.Millisecond)
		if s.configure("unlimited", bandwidth); bandwidth != "unlimited" {
			s.rate *= 10
		}
		s.add("b", link.Background)
		s.expectRates("alone", 10)
		first, second := s.add("b", link.Ordinary), s.add("b", link.Ordinary)
		s.expectRates("with two handoffs", 0, 5, 5)
		second.demand.Priority = link.PausedGuest
		s.expectRates("with a paused guest", 0, 0, 10)
		s.remove(second)
		s.remove(first)
		s.expectRates("afterwards", 10)
	}
}

func TestConfiguredBandwidths(t *testing.T) {
	s := newSimulation(t, 100*mbit, time.Millisecond)
	s.configure("12 Mbit/s", "Mon-Fri 08:00-18:00 1 Mbit/s, 4 Mbit/s")
	s.add("b", link.Ordinary)
	s.add("c", link.Ordinary)
	s.expectRates("before eight", 4, 8)
	s.run(5 * time.Second)
	s.expectRates("after eight", 1, 11)
	s.configure("2 Mbit/s", "")
	s.expectRates("after a reload", 1, 1)
	s.add("b", link.Background).demand.IgnoresSettings = true
	if rates, _ := s.run(5 * time.Second); rates[0] < 0.85 || rates[2] < 50 {
		t.Errorf("beside a push with a bandwidth of its own, the rates are %.2f", rates)
	}
}

func TestBBRIsRestartedOnlyOnALongLineThatTheWindowLimits(t *testing.T) {
	for _, c := range []struct {
		base      time.Duration
		bandwidth string
		restarts  bool
	}{
		{600 * time.Millisecond, "", true},
		{600 * time.Millisecond, "1 Mbit/s", false},
		{50 * time.Millisecond, "", false},
	} {
		s := newSimulation(t, 10*mbit, c.base)
		s.configure("unlimited", c.bandwidth)
		only := s.add("b", link.Ordinary)
		s.run(20 * time.Second)
		only.restarts = 0
		s.run(time.Minute)
		if got := only.restarts; c.restarts && got <= 6 || !c.restarts && got != 0 {
			t.Errorf("in a minute at %s with the limit %q, BBR was restarted %d times", c.base, c.bandwidth, got)
		}
	}
}
