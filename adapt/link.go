package adapt

import (
	"cmp"
	"slices"
	"time"
)

const (
	// A link that had something to send for less than this share of the time is not full.
	fullLink = 0.95
	// One that had something to send for this share of the time may be nearly so.
	busyLink = 0.75
	// If a link is not full and TCP's reports mislead, its bandwidth is guessed at up to this many times its rate.
	probeFactor = 3
	// Such a guess rises by this much in a sample, which doubles it in a second.
	probeStep = 1.07
	// TCP is still speeding up if its rate has grown so much in half a window.
	slowStart = 1.2
	// A bandwidth of over this many times the sustained rate is only a guess.
	guessFactor = 2
	// Data that has waited in TCP over so many samples is enough to test a guess.
	shortWindow = 3
	// A shaper's burst adds little to the mean rate over this long.
	longWindow = 4 * time.Second
)

// A linkMeter tells a link's bandwidth from the speed of its bursts. A shaper or a policer lets a burst
// through at any speed once the link has idled, and TCP reports that speed. So TCP's report may choose
// the mode, but the queue follows only what the link has sustained.
type linkMeter struct {
	// bandwidth is in bytes a second, and 0 until it has been measured.
	bandwidth float64
	// assumed stands in for the bandwidth until then.
	assumed float64
	// sustained is the rate that the link has shown that it can keep up.
	sustained float64
	// burstsMislead means that the link has once been full at far less than TCP had reported.
	burstsMislead bool
	// rampingUp holds until the link has been full at a steady rate. TCP starts slowly, so neither
	// the bandwidth nor a queue is yet a cause to work harder.
	rampingUp bool
	isDistant bool

	// recent has the samples of a window, and older those of a longWindow. Each ends with the latest.
	recent, older samples
}

// samples are in order.
type samples []Sample

func (s samples) first() Sample { return s[0] }
func (s samples) last() Sample  { return s[len(s)-1] }

func (s samples) seconds() float64 { return (s.last().Elapsed - s.first().Elapsed).Seconds() }

func (s samples) delivered() float64 { return float64(s.last().Delivered - s.first().Delivered) }

func (s samples) rate() float64 { return s.delivered() / s.seconds() }

func (s samples) busyShare() float64 {
	return (s.last().LinkBusy - s.first().LinkBusy).Seconds() / s.seconds()
}

// mostly reports whether most samples hold. It leaves out the first sample, which only begins the span.
func (s samples) mostly(holds func(Sample) bool) bool {
	others := slices.DeleteFunc(slices.Clone(s[1:]), holds)
	return len(others) < (len(s)-1)/2
}

// capacity is the most that TCP has seen, or 0.
func (s samples) capacity() (most float64) {
	for _, sample := range s {
		most = max(most, sample.Capacity)
	}
	return most
}

// steadyRate leaves out the interval that delivered most, as that may have the end of a burst.
func (s samples) steadyRate() float64 {
	most := s[:2]
	for i := range len(s) - 1 {
		if interval := s[i : i+2]; interval.delivered() > most.delivered() {
			most = interval
		}
	}
	return (s.delivered() - most.delivered()) / max(s.seconds()-most.seconds(), SampleEvery.Seconds())
}

func isStarved(s Sample) bool { return s.LinkStarved }

func (l *linkMeter) add(now Sample) {
	l.recent = append(l.recent[max(0, len(l.recent)-window):], now)
	l.older = append(l.older, now)
	for len(l.older) > 2 && now.Elapsed-l.older[1].Elapsed >= longWindow {
		l.older = l.older[1:]
	}
	l.assumed = max(l.assumed, l.recent.delivered()/max(l.recent.seconds(), SampleEvery.Seconds()))
	l.sustained = max(l.sustained, l.longRate())
}

func (l *linkMeter) hasWindow() bool { return len(l.recent) > window }

func (l *linkMeter) longRate() float64 {
	return l.older.delivered() / max(l.older.seconds(), longWindow.Seconds())
}

// believed is the bandwidth, or the best that can be said before that has been measured.
func (l *linkMeter) believed() float64 {
	if l.isDistant {
		return cmp.Or(l.bandwidth, l.assumed)
	}
	return cmp.Or(l.bandwidth, max(l.assumed, l.recent.capacity()))
}

// shown is as much of the believed bandwidth as the link has sustained.
func (l *linkMeter) shown() float64 { return min(l.believed(), l.sustained) }

func (l *linkMeter) isGuess() bool { return l.believed() > guessFactor*l.sustained }

// isLocalNetwork reports whether the link is near, and seems to be fast.
func (l *linkMeter) isLocalNetwork() bool { return !l.isDistant && l.believed() > localNetwork }

// latest returns a shortWindow, or all samples if there are fewer.
func (l *linkMeter) latest() samples { return l.recent[max(0, len(l.recent)-shortWindow-1):] }

// isFullNow reports whether data has waited in TCP for all of a shortWindow.
func (l *linkMeter) isFullNow() bool {
	latest := l.latest()
	return len(latest) > shortWindow && latest.busyShare() >= fullLink && !slices.ContainsFunc(latest, isStarved)
}

// wasFull reports whether data has waited in TCP for most of a window.
func (l *linkMeter) wasFull() bool {
	return l.hasWindow() && l.recent.busyShare() >= fullLink && !l.recent.mostly(isStarved)
}

// fullSpan returns the longer of those two spans for which the link has been full, or nil.
func (l *linkMeter) fullSpan() samples {
	switch {
	case l.wasFull():
		return l.recent
	case l.isFullNow():
		return l.latest()
	}
	return nil
}

// testGuess replaces a guessed bandwidth by a measured one as soon as the link is full.
// It reports whether it has.
func (l *linkMeter) testGuess() bool {
	full := l.fullSpan()
	if !l.isGuess() || full == nil || full.steadyRate() == 0 {
		return false
	}
	// Each pass over memory brings a sample of its own, so they can come at twice the usual pace.
	if full.seconds() < (shortWindow-1)*SampleEvery.Seconds() {
		return false
	}
	if l.isDistant && full.last().Capacity > slowStart*l.latest().first().Capacity {
		return false
	}
	// So short a measurement may have met a pause of TCP's.
	rate := max(full.steadyRate(), l.longRate())
	l.burstsMislead = l.burstsMislead || l.believed() > guessFactor*rate
	l.bandwidth = rate
	l.sustained = rate
	l.rampingUp = false
	return true
}

// measure looks at a whole window. It reports whether the link waits for the cores.
func (l *linkMeter) measure(coresAreFull bool) (starving bool) {
	rate, busy, capacity := l.recent.rate(), l.recent.busyShare(), l.recent.capacity()
	switch {
	case rate == 0: // A link that is down says nothing of its bandwidth.
		return false
	case l.wasFull():
		l.noteFull(rate / busy)
		return false
	case l.burstsMislead && coresAreFull && !l.isFullNow():
		raised := min(probeStep*l.bandwidth, probeFactor*rate, capacity)
		l.bandwidth = max(l.bandwidth, raised, l.longRate())
	case l.burstsMislead:
		l.bandwidth = max(l.bandwidth, l.longRate())
	case capacity > 0 && busy >= busyLink && !l.isDistant && rate < localNetwork/2:
		// A busy host feeds TCP in fits, which a shaper's bucket evens out, so that its link may never seem full.
		// If the link is fast after all, so slow a host loses little by a heavier mode.
		l.bandwidth = max(rate, min(capacity, probeFactor*max(rate, l.sustained)))
		l.rampingUp = false
	case capacity > 0:
		l.bandwidth = max(rate, capacity)
	case coresAreFull:
		l.bandwidth = min(rate/max(busy, 1e-3), max(probeFactor*rate, l.bandwidth))
	case l.bandwidth > 0:
		l.bandwidth = max(l.bandwidth, rate)
	}
	return coresAreFull
}

func (l *linkMeter) noteFull(rate float64) {
	l.bandwidth = rate
	// A higher rate counts only once it has lasted, as this window may have begun with a burst.
	l.sustained = max(min(l.sustained, rate), l.longRate())
	l.rampingUp = l.rampingUp && l.recent.last().Capacity > slowStart*l.recent[window/2].Capacity
}
