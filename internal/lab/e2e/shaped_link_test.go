package e2e

import (
	"testing"
	"time"

	"handoff/internal/lab"
)

func TestBurstOfAShapedLinkIsNotTakenForItsRate(t *testing.T) {
	inFullSuiteOnly(t)
	// The burst and the moment after it go in a light mode, and hold about this much.
	const content, mostInLightModes = 32 * mib, 8 * mib
	s := newSite(t, lab.Options{})
	s.must(s.A.WriteSystemImage(diskPath, 64*mib, content))
	for name, isPoliced := range map[string]bool{"shaper": false, "policer": true} {
		t.Run(name, func(t *testing.T) {
			s := s.in(t)
			s.must(s.Link.Reshape(lab.Shape{Rate: 10 * lab.Mbit, RTT: time.Millisecond, Burst: 1_000_000, Policed: isPoliced}))
			s.virsh(s.A, "create", s.newGuest(bareSpec("g", lab.Disk{Path: diskPath})).XML)
			onLink := s.migrate(s.A, "g", copyAll...)
			s.sameContent(diskPath)
			s.settled()
			s.sh(s.B, `virsh destroy g; rm "$1"; handoff cache drop --all`, diskPath)
			var inLightModes int64
			for _, use := range s.record(s.A).Modes {
				if use.Mode == "none" || use.Mode == "s2" {
					inLightModes += use.Bytes
				}
			}
			t.Logf("%.1f MB on the link, with %.1f MB of new data in light modes", float64(onLink)/1e6, float64(inLightModes)/1e6)
			if inLightModes > mostInLightModes {
				t.Errorf("it used %+v", s.record(s.A).Modes)
			}
		})
	}
}
