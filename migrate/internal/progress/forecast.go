package progress

import (
	"math"
	"time"
)

const (
	// The link's rate is an average over about this much of the time in which it was full.
	rateMemory = 5 * time.Second
	// Until the transfer shows what a sampled cost takes on the link, it is usualScale. That guess counts
	// as much as guessWeight of the whole transfer.
	usualScale, guessWeight = 0.8, 0.1
	// Likewise the link is taken to be always full, with the weight of this much time.
	fullnessWeight = 10 * time.Second
)

// A forecast turns the cost that is left into a time.
type forecast struct {
	last Measurement
	// bytes crossed the link in seconds. Both fade, and an outage clears them.
	bytes, seconds float64
	// start is the first measurement with a sample, at which doneAtStart had been confirmed. What went before it may
	// have cost nothing, as when an earlier try has left it in the peer's cache.
	start       *Measurement
	doneAtStart float64
}

func (f *forecast) measureRate(now Measurement) {
	busy := (now.LinkBusy - f.last.LinkBusy).Seconds()
	fading := math.Exp(-busy / rateMemory.Seconds())
	f.bytes = f.bytes*fading + float64(now.Delivered-f.last.Delivered)
	f.seconds = f.seconds*fading + busy
	if now.LinkDown {
		f.bytes, f.seconds = 0, 0
	}
	f.last = now
}

func (f *forecast) timeFor(now Measurement, done, left float64) (_ time.Duration, isKnown bool) {
	if f.start == nil {
		f.start, f.doneAtStart = &now, done
	}
	if f.bytes == 0 || f.seconds < fullFor.Seconds() {
		return 0, false
	}
	guessed := guessWeight * (done + left - f.doneAtStart)
	scale := (float64(now.Confirmed-f.start.Confirmed) + usualScale*guessed) / max(done-f.doneAtStart+guessed, 1)
	fullness := (now.LinkBusy - f.start.LinkBusy + fullnessWeight).Seconds() /
		(now.Elapsed - f.start.Elapsed + fullnessWeight).Seconds()
	rate := fullness * f.bytes / f.seconds
	// The peer confirms a segment only some time after its first byte has arrived.
	unsent := max(0, scale*left-float64(now.Delivered-now.Confirmed))
	return time.Duration(min(unsent/rate, mostSeconds) * float64(time.Second)), true
}

// mostSeconds keeps a time within a Duration.
const mostSeconds = 1e9
