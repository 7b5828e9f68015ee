package peerlink

import (
	"cmp"
	"math"
	"time"
)

// TCP fills whatever buffer a router has: cubic all of it, and BBR a round trip's worth, or more if there are several
// connections. Everyone else on the line then waits behind that. So once the queue has stood at tooMuchDelay for a
// round, the data on its way to a peer is limited to what the line delivers in its own round trip plus delayAfterCut.
// From there the limit grows until the queue is back.

const (
	tooMuchDelay  = 24 * time.Millisecond
	delayAfterCut = 14 * time.Millisecond
	// Each of those delays is at least the time of so many packets.
	tooManyPackets, packetsAfterCut = 5, 3
	// Each round adds room for this much more delay. If the delay does not follow, the line has more room, so after
	// roundsToShow each step is half as long again as the last.
	delayStep    = 2 * time.Millisecond
	roundsToShow = 3
	// A step adds at most this much delay, or this share of the window if that is more.
	longestStep      = 8 * time.Millisecond
	leastLongestStep = 0.06
	// A round lasts a round trip, and at least this long. TCP's average of the round trip needs this many packets
	// to catch up.
	shortestRound = 50 * time.Millisecond
	leastInRound  = 16 * packetBytes
	// The window is given out in parts that take this long on the line.
	grantDelay = 5 * time.Millisecond

	packetBytes = 1500
	// With less, the peer's delayed acknowledgements would stall the connection.
	leastWindow = 3 * packetBytes
	noLimit     = math.MaxInt64

	// A delay that this many rounds have not cut is someone else's queue, or the line's own jitter. Yielding to it
	// would leave us nothing, so TCP alone decides for a while.
	roundsToCut  = 4
	roundsOfTCP  = 30
	shortestWait = 10 * time.Second

	// The kernel forgets the least round trip after five minutes, so our queue is drained more often than that.
	drainEvery = 2 * time.Minute

	// Ten seconds after its start, and every ten from then on, BBR stops for two round trips to drain its queue
	// (ProbeRTT). From longRoundTrip on, that costs 5% of the line or more. So while the window keeps the queue
	// short, BBR is restarted before it gets that far.
	longRoundTrip   = 250 * time.Millisecond
	restartBBREvery = 8 * time.Second
)

// A flow is a measurement of all connections on a line.
type flow struct {
	// outstanding is the bytes that have been written and not delivered. Of those, unsent are still in this host.
	outstanding, unsent int64
	// delivered is the bytes since the last measurement.
	delivered                 int64
	roundTrip, leastRoundTrip time.Duration
	// hasLost means that a packet has been sent again since then.
	hasLost bool
}

// A window limits the outstanding bytes of a line. Its zero value has no limit.
type window struct {
	// size is 0 while there is no limit.
	size                int64
	outstanding, unsent int64
	// knee is the size at which the last queue began.
	knee  int64
	round round
	// queueing is the time for which the delay has been rising, while there is no limit.
	queueing round
	// rate is the best of the latest rounds, in bytes a second.
	rate   float64
	growth growth
	// delayedRounds counts those in a row with too much delay, which has stayed near steadyDelay.
	delayedRounds int
	steadyDelay   time.Duration
	// offUntil is when to try again, after a delay that was not ours.
	offUntil  time.Time
	drainedAt time.Time
}

// A growth is the rounds in a row that have widened the window without raising the delay.
type growth struct {
	rounds     int
	firstDelay time.Duration
}

type round struct {
	began     time.Time
	delivered int64
	// delay is the lowest that was seen, so that it is of a standing queue and not of a burst.
	delay   time.Duration
	wasFull bool
	hasLost bool
}

func (w *window) room(time.Time) int64 {
	if w.size == 0 {
		return noLimit
	}
	return w.size - w.outstanding
}

func (w *window) leastGrant() int64 {
	return min(max(int64(w.rate*grantDelay.Seconds()), packetBytes), w.size/2)
}

func (w *window) replacesProbeRTT(base time.Duration) bool {
	return w.size != 0 && base >= longRoundTrip
}

func (w *window) take(bytes int64) { w.outstanding += bytes }

func (w *window) refuse(int64) time.Duration {
	// While data waits in TCP, it is not the window that holds the line back.
	w.round.wasFull = w.round.wasFull || w.unsent < packetBytes
	return shortestPoll
}

func (w *window) observe(f flow, now time.Time) {
	w.outstanding, w.unsent = f.outstanding, f.unsent
	delay := f.roundTrip - f.leastRoundTrip
	if w.round.began.IsZero() {
		w.round, w.drainedAt = round{began: now, delay: delay}, now
		return
	}
	w.round.delivered += f.delivered
	w.round.hasLost = w.round.hasLost || f.hasLost
	if w.size == 0 && w.offUntil.IsZero() {
		w.watchStart(f, now)
	}
	w.round.delay = min(w.round.delay, delay)
	if now.Sub(w.round.began) >= max(f.roundTrip, shortestRound) && w.round.delivered >= leastInRound {
		w.endRound(f.leastRoundTrip, now)
		w.round = round{began: now, delay: delay}
	}
}

// watchStart stops TCP's start, which doubles its window each round trip, before the round has ended.
func (w *window) watchStart(f flow, now time.Time) {
	delay := f.roundTrip - f.leastRoundTrip
	if delay < tooMuchDelay/2 || w.queueing.began.IsZero() {
		w.queueing = round{began: now}
		return
	}
	w.queueing.delivered += f.delivered
	if delay < 2*tooMuchDelay {
		return
	}
	// A start sends in bursts, so on a long line they queue well before it is full. Meanwhile the line delivers at
	// its own rate.
	rate := float64(w.queueing.delivered) / max(now.Sub(w.queueing.began), grantDelay).Seconds()
	full := int64(rate * f.leastRoundTrip.Seconds())
	w.size = max(min(full, f.outstanding), f.outstanding/2, leastWindow)
	w.growth = growth{rounds: roundsToShow, firstDelay: tooMuchDelay}
}

func (w *window) endRound(base time.Duration, now time.Time) {
	length, delay := now.Sub(w.round.began), w.round.delay
	const kept = 0.9
	w.rate = max(kept*w.rate, float64(w.round.delivered)/length.Seconds())
	// On a very slow line, a packet and its delayed acknowledgement take longer than our limits with no queue at all.
	packetTime := time.Duration(packetBytes / w.rate * float64(time.Second))
	// But its router may hold fewer packets than that. If we kept it full, a new connection's would all be dropped.
	isDelayed := delay >= tooMuchDelay && (delay >= tooManyPackets*packetTime || w.round.hasLost)
	afterCut := base + max(delayAfterCut, packetsAfterCut*packetTime)
	if !isDelayed {
		w.delayedRounds, w.offUntil = 0, time.Time{}
	} else if w.isOthersDelay(delay) {
		w.size = 0
		w.offUntil = now.Add(max(roundsOfTCP*(base+delay), shortestWait))
	}
	switch {
	case now.Before(w.offUntil):
		w.delayedRounds = 0
	case isDelayed:
		// One round may have been slow for another cause, so it takes at most half.
		half := cmp.Or(w.size, w.outstanding) / 2
		// A deeper cut than this would show no better whose queue it is, and would slow the rounds.
		quarterOfUsual := int64(w.rate * afterCut.Seconds() / 4)
		w.size = max(w.sizeFor(afterCut, length), half, quarterOfUsual, leastWindow)
		w.knee = int64(w.rate * afterCut.Seconds())
		w.growth = growth{}
	case !w.round.wasFull:
		w.growth = growth{}
	case now.Sub(w.drainedAt) > drainEvery:
		w.drainedAt = now
		w.size = max(w.sizeFor(base*9/10, length), leastWindow)
	default:
		w.grow(base, delay)
	}
}

// sizeFor returns what is delivered in a round trip at this round's rate.
func (w *window) sizeFor(roundTrip, roundLength time.Duration) int64 {
	return int64(float64(w.round.delivered) * roundTrip.Seconds() / roundLength.Seconds())
}

func (w *window) grow(base, delay time.Duration) {
	if w.growth.rounds == 0 || delay > w.growth.firstDelay+delayStep*3/2 {
		w.growth = growth{firstDelay: delay}
	}
	w.growth.rounds++
	step := float64(w.size) * delayStep.Seconds() / (base + delayAfterCut).Seconds()
	step *= math.Pow(1.5, float64(max(0, w.growth.rounds-roundsToShow)))
	if w.size >= w.knee {
		// The line's end may be near, and a few more steps are taken before it shows.
		step = min(step, float64(w.size)*max(longestStep.Seconds()/(base+delayAfterCut).Seconds(), leastLongestStep))
	}
	next := w.size + int64(min(step, float64(w.size/2)))
	// The line is likely to be as it was, so long steps would overshoot there.
	if w.size < w.knee && next >= w.knee {
		next, w.growth = w.knee, growth{}
	}
	w.size = next
}

func (w *window) isOthersDelay(delay time.Duration) bool {
	// A cut shows only after a round trip, until which our own queue may still rise.
	if w.delayedRounds == 0 || delay < w.steadyDelay*3/4 || delay > w.steadyDelay*3/2 {
		w.delayedRounds, w.steadyDelay = 0, delay
	}
	w.delayedRounds++
	return w.delayedRounds > roundsToCut
}
