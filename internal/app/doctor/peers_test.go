package doctor

import (
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/peers"
)

func TestWhoDialsWhom(t *testing.T) {
	for _, c := range []struct {
		address string
		link    control.Link
		level   Level
		found   string
	}{
		{"b:1", control.Link{}, OK, "this host dials it at b:1"},
		{"b:1", control.Link{DialsAt: "b:1", DialsFrom: "nat"}, OK, "at b:1, and it dials this host from nat"},
		{"-", control.Link{DialsFrom: "nat", Bandwidth: 2e6}, OK, "asks; the bandwidth is now 2 Mbit/s"},
		{"b:1", control.Link{DialsFrom: "nat"}, Advice, "asks, since it has not answered at b:1"},
		{"b:1,lte:1", control.Link{DialsAt: "lte:1"}, Advice, "dials it at lte:1, since it has not answered at b:1"},
		{"b:1,lte:1", control.Link{}, OK, ""},
	} {
		finding, isKnown := judgeLink(peers.Peer{Name: "b", Address: c.address}, c.link)
		if isKnown != (c.found != "") || finding.Level != c.level || !strings.HasSuffix(finding.Found, c.found) {
			t.Errorf("at %s with %+v, the finding is %+v", c.address, c.link, finding)
		}
	}
}
