package store

import (
	"testing"
	"time"

	"handoff/internal/retention"
)

var noon = time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)

// withPoints has one each minute, a little after the full second.
func withPoints(count int) *record {
	r := &record{Keep: retention.Policy{Last: 1}}
	for i := range count {
		r.Points = append(r.Points, point{Number: i + 1, Time: noon.Add(time.Duration(i)*time.Minute + time.Millisecond)})
	}
	return r
}

func TestAPointIsFoundByTheTimeThatIsListed(t *testing.T) {
	r := withPoints(3)
	for after, want := range map[time.Duration]int{0: 1, 59 * time.Second: 1, time.Minute: 2, time.Hour: 3} {
		if p, err := r.pointAt(noon.Add(after)); err != nil || p.Number != want {
			t.Errorf("after %v: got %+v, want point %d: %v", after, p, want, err)
		}
	}
	if p, err := r.pointAt(noon.Add(-time.Second)); err == nil {
		t.Errorf("before the first: got %+v", p)
	}
}

func TestOnlyPointsAboveATestedOneAreDropped(t *testing.T) {
	r := withPoints(4)
	for tested, want := range map[int]int{1: 1, 2: 2, 3: -1, 4: -1} {
		r.Test = &test{Number: tested}
		if got := r.nextToDrop(); got != want {
			t.Errorf("under a test of point %d, index %d is dropped, want %d", tested, got, want)
		}
	}
}
