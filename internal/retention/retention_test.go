package retention

import (
	"slices"
	"testing"
	"time"
)

func TestPoliciesAreReadOrRefused(t *testing.T) {
	for text, want := range map[string]Policy{"12": {12, 0, 0}, "7d,12,24h": {12, 24, 7}, "24h": {1, 24, 0}} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%q is %+v, want %+v: %v", text, got, want, err)
		}
	}
	for _, text := range []string{"", "0", "12,", "-1", "1,2", "1w", "1.5h", "65", "40,24h,7d", "99999999999999999999"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("%q is taken for %+v", text, got)
		}
	}
}

// thinned returns what is left of points that came one by one.
func thinned(p Policy, kept []time.Time, added ...time.Time) []time.Time {
	for _, at := range added {
		all := append(slices.Clone(kept), at)
		kept = nil
		for i, stays := range p.Keeps(all) {
			if stays {
				kept = append(kept, all[i])
			}
		}
	}
	return kept
}

func every(step time.Duration, from time.Time, count int) (times []time.Time) {
	for i := range count {
		times = append(times, from.Add(time.Duration(i)*step))
	}
	return times
}

func TestAWeekOfRoundsLeavesWhatThePolicySays(t *testing.T) {
	policy, start := Policy{12, 24, 7}, time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	rounds := every(5*time.Minute, start, 10*24*12)
	kept := thinned(policy, nil, rounds...)
	want := slices.Concat(
		every(24*time.Hour, start.AddDate(0, 0, 3), 6), every(time.Hour, start.AddDate(0, 0, 9), 23), rounds[len(rounds)-12:])
	if !slices.Equal(kept, want) {
		t.Errorf("it keeps\n%v, want\n%v", kept, want)
	}
	// Neither a month of silence nor a flood of rounds takes more than their own hour and day.
	flooded := thinned(policy, kept, every(time.Second, start.AddDate(0, 1, 0), 1000)...)
	if !slices.Contains(flooded, want[1]) || !slices.Contains(flooded, want[7]) {
		t.Errorf("after a flood it keeps %v", flooded)
	}
}
