package round

import (
	"errors"
	"strings"
	"testing"
)

func TestEachPointSaysWhetherItIsQuiesced(t *testing.T) {
	p := newPair(t, 5, make([]byte, mib))
	p.round()
	if p.freezes > 0 || p.points()[0].IsQuiesced {
		t.Fatal("the guest was frozen unasked")
	}
	p.quiesces = true
	p.disks[0].write(0, []byte("one"))
	if receipt := p.round(); receipt.Warning != "" || !p.points()[1].IsQuiesced {
		t.Errorf("after a freeze, the points are %+v, and the warning %q", p.points(), receipt.Warning)
	}
	p.freezeErr = errors.New("no agent")
	p.round()
	p.disks[0].write(0, []byte("two"))
	receipt := p.round()
	if points := p.points(); !strings.Contains(receipt.Warning, "no agent") || !points[1].IsQuiesced || points[2].IsQuiesced {
		t.Errorf("after a failure, the points are %+v, and the warning %q", points, receipt.Warning)
	}
}

func TestOnlyThePassesFirstCaptureFreezes(t *testing.T) {
	content := make([]byte, 4*mib)
	for i := range content {
		content[i] = byte(i>>20 + 1)
	}
	p := newPair(t, 5, content)
	p.quiesces, p.spoolLimit = true, mib
	p.round()
	if p.freezes != 2 || !p.points()[0].IsQuiesced {
		t.Errorf("a pass of four captures and one of a single capture took %d freezes, for %+v", p.freezes, p.points())
	}
}
