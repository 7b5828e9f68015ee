package syncx

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestRace(t *testing.T) {
	// A way succeeds after so many milliseconds, or fails after a negative number of them.
	const never, none = 1_000_000, -1
	for name, c := range map[string]struct {
		ways        []int
		winner, end int
		discarded   []int
	}{
		"the first is quick":              {[]int{10, 1}, 0, 10, nil},
		"the first is slow, but in time":  {[]int{900, 1}, 0, 900, []int{1}},
		"the first is dead":               {[]int{never, 50}, 1, 1150, nil},
		"the first refuses":               {[]int{-10, 50}, 1, 60, nil},
		"the first fails after the third": {[]int{-500, -1, 1}, 2, 500, nil},
		"the second improves on a third":  {[]int{never, 300, 1}, 1, 1201, []int{2}},
		"all fail":                        {[]int{-500, -1}, none, 500, nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			var discarded []int
			race := Race[int]{Stagger: 100 * time.Millisecond, Grace: time.Second}
			race.Discard = func(way int) {
				mu.Lock()
				defer mu.Unlock()
				discarded = append(discarded, way)
			}
			race.Try = func(ctx context.Context, way int) (int, error) {
				select {
				case <-time.After(time.Duration(max(c.ways[way], -c.ways[way])) * time.Millisecond):
				case <-ctx.Done():
					return way, ctx.Err()
				}
				if c.ways[way] < 0 {
					return way, errors.New("refused")
				}
				return way, nil
			}
			began := time.Now()
			_, winner, failures := race.Run(t.Context(), len(c.ways))
			if failures != nil && !slices.Contains(failures, nil) {
				winner = none
			}
			end := int(time.Since(began).Milliseconds())
			synctest.Wait()
			if winner != c.winner || end != c.end || !slices.Equal(discarded, c.discarded) {
				t.Errorf("%s: way %d won after %d ms, and %v were discarded", name, winner, end, discarded)
			}
		})
	}
}
