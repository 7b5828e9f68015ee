package peerlink

import (
	"time"

	"handoff/internal/bandwidth"
)

const (
	// A bucket holds this much of its rate, so that a sender which is kept from the CPU loses nothing.
	bucketTime = 100 * time.Millisecond
	// It gives out at least this much at once, so that frames are not tiny.
	grantTime = 10 * time.Millisecond
)

// A bucket is a token bucket whose rate follows a schedule.
type bucket struct {
	schedule bandwidth.Schedule
	// rate is in bytes a second, as of filledAt. Zero is unlimited.
	rate     float64
	tokens   float64
	filledAt time.Time
}

func (b *bucket) room(now time.Time) int64 {
	b.rate = float64(b.schedule.At(now))
	if b.rate == 0 {
		return noLimit
	}
	earned := max(0, now.Sub(b.filledAt).Seconds()) * b.rate
	b.tokens = min(b.tokens+earned, max(b.rate*bucketTime.Seconds(), 2*packetBytes))
	b.filledAt = now
	return int64(b.tokens)
}

func (b *bucket) leastGrant() int64 { return max(int64(b.rate*grantTime.Seconds()), packetBytes) }

func (b *bucket) take(bytes int64) { b.tokens = max(0, b.tokens-float64(bytes)) }

func (b *bucket) refuse(lacking int64) time.Duration {
	return time.Duration(float64(lacking) / b.rate * float64(time.Second))
}
