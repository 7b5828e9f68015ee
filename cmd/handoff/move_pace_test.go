package main

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestGuestsGoAtOnceOnlyOnAFastLink(t *testing.T) {
	for isFast, want := range map[bool]int{false: 1, true: 4} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			var underWay, most, moved int
			inTurn(t.Context(), 9, 4, func() bool { return isFast }, func(int) {
				mu.Lock()
				underWay++
				most = max(most, underWay)
				mu.Unlock()
				time.Sleep(time.Second)
				mu.Lock()
				defer mu.Unlock()
				underWay--
				moved++
			})
			if most != want || moved != 9 {
				t.Errorf("fast: %t; %d moved, %d at once", isFast, moved, most)
			}
		})
	}
}
