package adapt

import (
	"testing"
	"time"
)

// A shapedLink gives a controller the samples of a near link whose bursts pass at a gigabit.
type shapedLink struct {
	*Controller
	now Sample
}

func newShapedLink(t *testing.T) *shapedLink {
	return &shapedLink{NewController(newTrace(t, nil).profile, Policy{}, 2), Sample{Capacity: 1000e6 / 8}}
}

// carry has the link deliver so many Mbit/s for a while. If it is not full, the cores are.
func (l *shapedLink) carry(mbit float64, isFull bool, span time.Duration) {
	l.now.LinkStarved, l.now.Backlogged = !isFull, !isFull
	for range span / SampleEvery {
		l.now.Elapsed += SampleEvery
		l.now.Delivered += int64(mbit * 1e6 / 8 * SampleEvery.Seconds())
		if isFull {
			l.now.LinkBusy += SampleEvery
		}
		l.Observe(l.now)
	}
}

func TestLaterBurstIsNotBelieved(t *testing.T) {
	const rate = 10e6 / 8
	l := newShapedLink(t)
	l.carry(10, true, 6*time.Second)
	l.carry(0.1, false, 2*time.Second)
	l.carry(80, false, SampleEvery)
	for range 2 * window {
		if tuning := l.Tuning(Bulk, 0); isLight(tuning.Mode) || float64(tuning.Queue) > 5*rate {
			t.Fatalf("at %s: %+v", l.now.Elapsed, tuning)
		}
		l.carry(10, true, SampleEvery)
	}
}

// The cores keep the link from ever being full again, so only lighter and lighter modes can show its speed.
func TestShapedLinkThatBecomesFastIsFollowed(t *testing.T) {
	l := newShapedLink(t)
	l.carry(10, true, 6*time.Second)
	for range 10 * time.Second / SampleEvery {
		mode := modeBehind(l.Tuning(Bulk, 0), 0)
		l.carry(l.throughput(mode, 1000e6/8)*l.cost(mode).R*8/1e6, false, SampleEvery)
	}
	if tuning := l.Tuning(Bulk, 0); !isLight(tuning.Mode) {
		t.Errorf("it believes in %.0f Mbit/s, and uses %s", l.Estimate().Bandwidth*8/1e6, tuning.Mode)
	}
}

func TestSamplesOfOneMomentTestNoGuess(t *testing.T) {
	l := newShapedLink(t)
	l.carry(100, false, time.Second)
	l.now.LinkStarved = false
	for range shortWindow + 1 {
		l.now.Elapsed += time.Millisecond
		l.now.LinkBusy += time.Millisecond
		l.now.Delivered += 100e3
		l.Observe(l.now)
	}
	if tuning := l.Tuning(Ending, 0); !isLight(tuning.Mode) {
		t.Errorf("it believes in %.0f Mbit/s, and uses %s", l.Estimate().Bandwidth*8/1e6, tuning.Mode)
	}
}
