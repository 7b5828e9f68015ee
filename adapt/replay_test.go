package adapt

import (
	"embed"
	"fmt"
	"strings"
	"testing"
	"time"

	"handoff/reduce"
)

// A recording is what a controller was told of a near link in the lab. To record them again, run
//
//	go run ./internal/lab/bench traces adapt/testdata
type recording struct {
	name string
	// rate is in bytes a second, and burst in bytes.
	rate, burst float64
	samples     samples
}

//go:embed testdata/*.csv
var recordings embed.FS

func loadRecordings(t *testing.T) (all []recording) {
	files, err := recordings.ReadDir("testdata")
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range files {
		path := "testdata/" + file.Name()
		r := recording{name: strings.TrimSuffix(file.Name(), ".csv")}
		_, link, _ := strings.Cut(r.name, "-")
		var mbit, kB int
		if _, err := fmt.Sscanf(link, "%dMbit-%dkB", &mbit, &kB); err != nil {
			t.Fatal(path, err)
		}
		r.rate, r.burst, r.samples = float64(mbit)*1e6/8, float64(kB)*1e3, loadSamples(t, path)
		all = append(all, r)
	}
	return all
}

func loadSamples(t *testing.T, path string) (all samples) {
	text, err := recordings.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	duration := func(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }
	for _, line := range strings.Fields(string(text))[1:] {
		var s Sample
		var elapsed, busy, idle float64
		fields := strings.NewReader(strings.ReplaceAll(line, ",", " "))
		_, err := fmt.Fscan(fields, &elapsed, &s.Delivered, &busy, &idle, &s.Backlogged, &s.Capacity, &s.LinkStarved)
		if err != nil {
			t.Fatal(path, line, err)
		}
		s.Elapsed, s.LinkBusy, s.IdleCPU = duration(elapsed), duration(busy), duration(idle)
		all = append(all, s)
	}
	return all
}

// replay returns the tuning that follows each sample.
func (r recording) replay(t *testing.T) (tunings []reduce.Tuning) {
	c := NewController(newTrace(t, nil).profile, Policy{Decoders: 2}, 2)
	for _, sample := range r.samples {
		c.Observe(sample)
		tunings = append(tunings, c.Tuning(Bulk, 0))
	}
	return tunings
}

func TestQueueIsNoLongerThanARecordedLinkCanCarry(t *testing.T) {
	const noise = 1.25
	for _, r := range loadRecordings(t) {
		most := noise*r.rate*spans[Bulk].queue.Seconds() + r.burst
		for i, tuning := range r.replay(t) {
			if float64(tuning.Queue) > most {
				t.Errorf("%s, at %s: the queue lasts %.1f s",
					r.name, r.samples[i].Elapsed, float64(tuning.Queue)/r.rate)
				break
			}
		}
	}
}

// A light mode is how a link is found to be slow, so it may have the burst and a moment more.
func TestRecordedSlowLinkGetsLittleInALightMode(t *testing.T) {
	for _, r := range loadRecordings(t) {
		if r.rate > localNetwork {
			continue
		}
		var fullFor time.Duration
		var longest float64
		for i, tuning := range r.replay(t)[:len(r.samples)-1] {
			if !isLight(tuning.Mode) {
				continue
			}
			longest = max(longest, float64(tuning.Queue)/r.rate)
			if interval := r.samples[i : i+2]; interval.busyShare() >= fullLink && !isStarved(interval.last()) {
				fullFor += interval.last().Elapsed - interval.first().Elapsed
			}
		}
		if fullFor > time.Second || longest > 0.5 {
			t.Errorf("%s: a light mode had the full link for %s, with a queue of up to %.1f s",
				r.name, fullFor, longest)
		}
	}
}

func TestRecordedFastLinkKeepsALightMode(t *testing.T) {
	for _, r := range loadRecordings(t) {
		if r.rate <= localNetwork {
			continue
		}
		tunings := r.replay(t)
		for i, tuning := range tunings {
			if r.samples[i].Delivered >= probeSize && (!isLight(tuning.Mode) || !tuning.SkipHistory) {
				t.Errorf("%s, at %s: %+v", r.name, r.samples[i].Elapsed, tuning)
				break
			}
		}
		if last := tunings[len(tunings)-1]; last.SegmentSize != mostSegment || last.Queue < 2*mostSegment {
			t.Errorf("%s ends with %+v", r.name, last)
		}
	}
}
