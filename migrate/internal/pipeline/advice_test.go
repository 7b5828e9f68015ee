package pipeline

import (
	"strings"
	"testing"

	"handoff/reduce"
)

func TestABaseIsAdvisedOnlyToAPeerThatLacksOne(t *testing.T) {
	newBlocks := map[reduce.Mode]reduce.ModeStats{{}: {Bytes: 1000}}
	lookedUp := reduce.Stats{Modes: newBlocks}
	lookedUp.Found[reduce.InBase] = 300
	cases := map[string]struct {
		stats  reduce.Stats
		memory float64
		want   string
	}{
		"no base":                  {reduce.Stats{Modes: newBlocks}, 0.2, "handoff base add"},
		"a base that barely helps": {reduce.Stats{Modes: newBlocks, Base: 20}, 0.2, "handoff base add"},
		"a base on both hosts":     {reduce.Stats{Modes: newBlocks, Base: 300}, 0.2, "handoff warm web b"},
		"a base at the peer alone": {lookedUp, 0.2, "handoff warm web b"},
		"mostly memory":            {reduce.Stats{Modes: newBlocks}, 0.8, "handoff warm web b"},
	}
	for name, c := range cases {
		advised := stepWithNoBaseToPush(Case{Domain: "web", Stats: c.stats}, "b", c.memory)
		if !strings.Contains(advised.words, c.want) {
			t.Errorf("%s: the advice is %q, want %q", name, advised.words, c.want)
		}
	}
}
