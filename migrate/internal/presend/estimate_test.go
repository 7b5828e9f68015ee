package presend

import (
	"context"
	"slices"
	"testing"

	"handoff/internal/control"
)

func (p *pair) mustEstimate() (estimate control.Estimate) {
	p.t.Helper()
	guest, err := p.findGuest()
	must(p.t, err)
	must(p.t, p.withGuest(p.t.Context(), guest, true, func(ctx context.Context, session *session) (err error) {
		estimate, err = session.estimate(ctx, guest)
		return err
	}))
	return estimate
}

func TestWarmingGoesOnThroughAnEstimate(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, 2*mib))
	p.mustWarm()
	p.addDisk(noise(2, mib))
	p.Bandwidth = 2 * mib // The link is filled with noise for seconds.
	guest, err := p.findGuest()
	must(t, err)
	must(t, p.withGuest(t.Context(), guest, false, func(ctx context.Context, session *session) error {
		expectAbout(t, "the estimate", p.mustEstimate().Bytes, mib)
		_, err := session.warm(ctx, guest, true)
		return err
	}))
	p.awaitPeer()
	expectAbout(t, "kept", p.cached(), 3*mib)
}

func TestEstimateCountsWhatThePeerLacksAndLeavesItsCacheAlone(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, 3*mib))
	p.mustWarm()
	p.addDisk(slices.Concat(noise(2, 2*mib), make([]byte, 8*mib)))

	p.Bandwidth = 2 * mib // The link is filled with noise for seconds.
	estimate := p.mustEstimate()
	p.awaitPeer()
	expectAbout(t, "the estimate", estimate.Bytes, 2*mib)
	expectAbout(t, "kept", p.cached(), 3*mib)
	if estimate.Warning != memoryNotFound || estimate.Seconds <= estimate.DowntimeSeconds {
		t.Errorf("%+v", estimate)
	}
}
