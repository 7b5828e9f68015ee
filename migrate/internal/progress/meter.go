// Package progress says how far a transfer has come, and how long the rest will take.
//
// Bytes of data are a poor measure on a slow link, where one part of a guest takes a hundred times as long as another.
// So a transfer that will take a while is sampled first, to learn where its cost lies. Progress is then the share of
// that cost which the peer has confirmed.
package progress

import (
	"context"
	"math"
	"sync"
	"time"

	"handoff/internal/syncx"
	"handoff/reduce"
)

const (
	// A transfer is sampled once its link has been full for fullFor, if it looks as if it will take worthSampling.
	fullFor, worthSampling = 300 * time.Millisecond, 20 * time.Second
	// usualShare is about what the reducer leaves of data of which nothing is known.
	usualShare = 0.25
	// The sample reads so many bytes for each second of the transfer, which takes about 2% of a core.
	readPerSecond, mostRead = 20 << 20, 2 << 30

	// Without a sample, nothing is said before warmUp, and no time before leastBasis.
	warmUp, leastBasis = time.Second, 0.05
	// almostDone leaves a share for the later passes.
	almostDone = 0.99
)

// A Measurement has a transfer's totals so far.
type Measurement struct {
	Elapsed time.Duration
	// Data is what the peer has confirmed, before it was reduced and without zeroes. Confirmed is the same on the link.
	Data, Confirmed int64
	// Delivered is what has crossed the link, and LinkBusy for how long data has waited to do so.
	Delivered int64
	LinkBusy  time.Duration
	LinkDown  bool
}

// A Reading is how far a first pass has come.
type Reading struct {
	// Share runs from 0 to almost 1, and falls only when a sample corrects it.
	Share float64
	// Left is the time that the rest will take, if HasTime.
	Left    time.Duration
	HasTime bool
}

// A Meter follows one transfer.
type Meter struct {
	// sampleWanted is set once readLimit is.
	sampleWanted *syncx.Latch

	mu sync.Mutex
	// expected is the first pass's bytes, or 0 until Run is called.
	expected  int64
	readLimit int64
	// isSampling lasts until the sample has been taken, or has failed.
	isSampling bool
	sample     []sampledString
	// The peer has confirmed each space up to one offset, and from another on through what was read ahead.
	upTo, from map[reduce.Space]int64
	forecast   forecast
	share      float64
}

// NewMeter returns a meter that says nothing until it runs.
func NewMeter() *Meter {
	return &Meter{sampleWanted: syncx.NewLatch(), upTo: map[reduce.Space]int64{}, from: map[reduce.Space]int64{}}
}

// Run samples the first pass if that proves worthwhile before ctx ends. The bases are those that the peer has.
func (m *Meter) Run(ctx context.Context, pass FirstPass, bases []reduce.Base) {
	m.mu.Lock()
	m.expected = max(pass.bytes(), 1)
	m.mu.Unlock()
	if m.sampleWanted.Wait(ctx) != nil {
		return
	}
	publish := func(sample []sampledString) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.sample = sample
		m.isSampling = false
		if sample != nil {
			m.share = 0 // What was counted before may be far ahead, and would hold the bar still.
		}
	}
	sample, _ := takeSample(ctx, pass, bases, m.readLimit, publish) // Without one, the meter counts bytes of data.
	publish(sample)
}

// Confirm is told of data that the peer has verified. It is for reduce.Common.Confirmed.
func (m *Meter) Confirm(space reduce.Space, offset, length int64, isReadAhead bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !isReadAhead {
		m.upTo[space] = max(m.upTo[space], offset+length)
	} else if from, isKnown := m.from[space]; !isKnown || offset < from {
		m.from[space] = offset
	}
}

// Read takes a measurement a few times a second.
func (m *Meter) Read(now Measurement) (reading Reading) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.considerSampling(now)
	m.forecast.measureRate(now)
	disks, memory := m.sampledCost()
	done, left := disks.done+memory.done, disks.left+memory.left
	switch {
	case done+left > 0:
		reading.Share = done / (done + left)
		reading.Left, reading.HasTime = m.forecast.timeFor(now, disks, memory)
	case m.expected > 0 && !m.isSampling && now.Elapsed >= warmUp:
		reading = m.countData(now)
	}
	m.share = max(m.share, min(reading.Share, almostDone))
	reading.Share = m.share
	reading.HasTime = reading.HasTime && !now.LinkDown
	return reading
}

func (m *Meter) considerSampling(now Measurement) {
	if m.sampleWanted.IsSet() || now.LinkBusy < fullFor || now.Delivered == 0 {
		return
	}
	rate := float64(now.Delivered) / now.LinkBusy.Seconds()
	seconds := usualShare * float64(m.expected-now.Data) / rate
	if seconds < worthSampling.Seconds() {
		return
	}
	m.readLimit = int64(math.Min(seconds*readPerSecond, mostRead))
	m.isSampling = true
	m.sampleWanted.Set()
}

func (m *Meter) sampledCost() (disks, memory cost) {
	for _, s := range m.sample {
		of := &disks
		if s.isInMemory {
			of = &memory
		}
		if !s.isGuess && (m.isConfirmed(s.first) || m.isConfirmed(s.last)) {
			of.done += s.cost
		} else {
			of.left += s.cost
		}
	}
	return disks, memory
}

func (m *Meter) isConfirmed(p position) bool {
	from, isReadAhead := m.from[p.space]
	return p.offset < m.upTo[p.space] || isReadAhead && p.offset >= from
}

// countData takes all data to cost the same, as it does where the cores are the limit.
func (m *Meter) countData(now Measurement) Reading {
	share := min(float64(now.Data)/float64(m.expected), 1)
	if share < leastBasis {
		return Reading{Share: share}
	}
	return Reading{Share: share, Left: time.Duration(float64(now.Elapsed) * (1 - share) / share), HasTime: true}
}
