package syncx

import (
	"context"
	"slices"
	"time"
)

// A Race tries several ways to get one thing, such as a connection. They are numbered in order of preference.
type Race[T any] struct {
	// Stagger is how long each way has to itself before the next one starts, unless it fails sooner.
	Stagger time.Duration
	// Grace is how long a result waits for those of preferred ways.
	Grace time.Duration
	// Try must return soon after its context has ended.
	Try func(ctx context.Context, way int) (T, error)
	// Discard, if not nil, is given each result that is not returned.
	Discard func(T)
}

type raceResult[T any] struct {
	way   int
	value T
	err   error
}

// Run returns the best result and its way. If all ways fail, it returns the error of each, in their order.
func (r Race[T]) Run(ctx context.Context, ways int) (value T, way int, failures []error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan raceResult[T], ways) // never closed
	failures = make([]error, ways)
	best := raceResult[T]{way: ways}
	var startNext, endGrace <-chan time.Time = time.After(0), nil
	started, ended := 0, 0
	for isDecided := false; !isDecided; {
		select {
		case <-startNext:
			go func(way int) {
				value, err := r.Try(ctx, way)
				results <- raceResult[T]{way, value, err}
			}(started)
			started++
			startNext = time.After(r.Stagger)
		case result := <-results:
			ended++
			failures[result.way] = result.err
			if result.err != nil {
				startNext = time.After(0)
				break
			}
			if endGrace == nil {
				endGrace = time.After(r.Grace)
			}
			if result.way < best.way {
				best, result = result, best
			}
			r.discard(result, ways)
		case <-endGrace:
			isDecided = true
		}
		if started == ways || best.way < ways {
			startNext = nil
		}
		isDecided = isDecided || !slices.Contains(failures[:best.way], nil)
	}
	go func() {
		for range started - ended {
			r.discard(<-results, ways)
		}
	}()
	if best.way == ways {
		return value, 0, failures
	}
	return best.value, best.way, nil
}

func (r Race[T]) discard(result raceResult[T], ways int) {
	if result.err == nil && result.way < ways && r.Discard != nil {
		r.Discard(result.value)
	}
}
