package main

import (
	"regexp"
	"strings"
	"testing"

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
