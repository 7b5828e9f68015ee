package doctor

import (
	"strings"
	"testing"

	"handoff/internal/release"
	"handoff/internal/virt"
)

func TestOnlyAnUntestedVersionGetsAdvice(t *testing.T) {
	tested := virt.Version{Major: 11, Minor: 1}
	findings := map[virt.Version]int{{Major: 7, Minor: 2}: 0, tested: 0, {Major: 11, Minor: 2}: 1, {Major: 12}: 1}
	for found, want := range findings {
		var e exam
		e.version("QEMU", found, tested)
		if len(e.findings) != want {
			t.Errorf("%s: got %+v", found, e.findings)
		}
	}
}

func TestEachPeersLineShowsItsVersion(t *testing.T) {
	for _, peer := range []struct {
		reported, shown string
		level           Level
	}{
		{release.Version(), release.Version(), OK},
		{"0.20261224.2319+a999f2a", "0.2.0", Advice},
		{"", "older than 0.3.0", Advice},
	} {
		finding := judgePeer(peer.reported, nil)
		if finding.Level != peer.level || !strings.Contains(finding.Found, "Handoff "+peer.shown+",") {
			t.Errorf("a peer that reports %q gets %+v", peer.reported, finding)
		}
	}
}
