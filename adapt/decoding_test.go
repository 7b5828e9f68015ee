package adapt

import (
	"testing"
	"time"

	"handoff/reduce"
)

func TestSlowDiskAtThePeerRulesOutNoCodec(t *testing.T) {
	const size = 200e6
	tr := newTrace(t, func(time.Duration) conditions { return conditions{mbit: 25, cores: 2} })
	tr.quirk = func(_ reduce.Mode, listed Cost) Cost {
		listed.D += 30
		return listed
	}
	got := tr.run(Policy{}, size)
	best := tr.bestFixed(size, func(m reduce.Mode) bool { return m.Delta == reduce.Similar })
	if got.took > best*105/100 {
		t.Errorf("%s in %s, and the best fixed mode takes %s", got.took, got.last, best)
	}
}
