package main

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"handoff/internal/control"
)

func TestWatchOnATerminalAndInAPipe(t *testing.T) {
	lines := describeAll(control.Status{Handoffs: []control.Handoff{{
		Domain: "web\x1b[2J", Peer: "b", Direction: control.Outgoing, Phase: control.Copying,
		Progress: 0.5, SecondsLeft: 75, Bandwidth: 9.5e6, Mode: "s2", SentBytes: 10e6,
		InputBytes: 10e9, DataBytes: 100e6,
	}}})
	const first, second = `"web\x1b[2J" to b: copying [##########----------] 50%, about 1m15s left`,
		" 9.5 Mbit/s in s2; 10 MB sent for 100 MB, 90.0% saved\n"
	for width, want := range map[int]string{
		0:  first + second,
		80: first + "\n " + second + "\x1b[2F\x1b[J" + first + "\n " + second,
	} {
		var out strings.Builder
		d := display{out: &out}
		d.show(lines, width)
		d.show(lines, width)
		if got := regexp.MustCompile(`^[0-9:]+ `).ReplaceAllString(out.String(), ""); got != want {
			t.Errorf("at width %d: got\n%q, want\n%q", width, got, want)
		}
	}
}

func TestTheBarOfSeveralGuestsGoesByTheirSizes(t *testing.T) {
	small := control.Job{JobOrder: control.JobOrder{UUID: "small"}, Ended: time.Now()}
	large := control.Job{JobOrder: control.JobOrder{UUID: "large"}, Transfer: &control.Transfer{Progress: 0.5}}
	lines := describeBatch([]control.Job{small, large}, map[string]int64{"small": 1e9, "large": 9e9})
	if want := "[###########---------] 55%, 1 of 2 guests"; lines[0] != want {
		t.Errorf("got %q, want %q", lines[0], want)
	}
}
