package progress

import (
	"math"
	"time"
)

const (
	// The link's rate is an average over about this much of the time in which it was full.
	rateMemory = 5 * time.Second
	// These guess what a sampled cost takes on the link. Memory's is higher, since the disks' changes go along
	// with it. A guess counts as much as guessWeight of the cost that it is for.
	usualDiskScale, usualMemoryScale, guessWeight = 0.8, 1.0, 0.1
	// Likewise the link is taken to be always full, with the weight of this much time.
	fullnessWeight = 10 * time.Second
	// mostSeconds keeps a time within a Duration.
	mostSeconds = 1e9
)

// A cost is that of a sample's strings, which the peer has confirmed or has yet to.
type cost struct{ done, left float64 }

// A scale learns what the cost of the disks, or of memory, takes on the link.
type scale struct {
	// What was done before the first sample may have taken nothing, as when the peer's cache had it.
	doneBefore float64
	onLink     int64
}

// bytesLeft begins from a guess.
func (s scale) bytesLeft(c cost, guess float64) float64 {
	done := c.done - s.doneBefore
	guessed := guessWeight * (done + c.left)
	return c.left * (float64(s.onLink) + guess*guessed) / max(done+guessed, 1)
}

// A forecast turns the cost that is left into a time.
type forecast struct {
	last Measurement
	// bytes crossed the link in seconds. Both fade, and an outage clears them.
	bytes, seconds float64

	// start is the first measurement with a sample, and confirmed is from the latest.
	start         *Measurement
	confirmed     int64
	disks, memory scale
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

// learnScales leaves memory's as it is until the disks are done.
func (f *forecast) learnScales(now Measurement, disks, memory cost) {
	if f.start == nil {
		f.start, f.confirmed = &now, now.Confirmed
		f.disks.doneBefore, f.memory.doneBefore = disks.done, memory.done
	}
	if disks.left > 0 {
		f.disks.onLink += now.Confirmed - f.confirmed
		f.memory.doneBefore = memory.done
	} else {
		f.memory.onLink += now.Confirmed - f.confirmed
	}
	f.confirmed = now.Confirmed
}

func (f *forecast) timeFor(now Measurement, disks, memory cost) (_ time.Duration, isKnown bool) {
	f.learnScales(now, disks, memory)
	if f.bytes == 0 || f.seconds < fullFor.Seconds() {
		return 0, false
	}
	unconfirmed := f.disks.bytesLeft(disks, usualDiskScale) + f.memory.bytesLeft(memory, usualMemoryScale)
	// The peer confirms a segment only some time after its first byte has arrived.
	unsent := max(0, unconfirmed-float64(now.Delivered-now.Confirmed))
	fullness := (now.LinkBusy - f.start.LinkBusy + fullnessWeight).Seconds() /
		(now.Elapsed - f.start.Elapsed + fullnessWeight).Seconds()
	rate := fullness * f.bytes / f.seconds
	return time.Duration(min(unsent/rate, mostSeconds) * float64(time.Second)), true
}
