// Package adapt turns measurements of a handoff into decisions. It does no I/O and
// has no clock of its own.
package adapt

import "time"

const (
	// From the paper, section 6.4.
	shortPass = 2 * time.Second
	// A pass that leaves more than this share of itself to do is not worth another.
	shrinkTo = 0.7
	// A remainder this short is sent while the rest of the switchover goes on.
	negligible = 100 * time.Millisecond
	// Below this a disk's pass is too small to judge by.
	leastDiskPass = 64 << 20
	// An operator, or Nova, may yet raise a limit that cannot be met.
	waitForLimit = 2 * time.Minute
	// With auto-converge, QEMU from 9.2 on looks for changes every 5 s, and counts that as a pass.
	leastForcedPass = 4 * time.Second
	// A real pass covers at least this share of what remained at its start.
	wholePass = 0.9
	// A QEMU that has had no memory to send for this long will not start another pass.
	stuckAfter = 5 * time.Second
)

// Progress is a sample of a migration. Sizes are in the guest's bytes, before reduction.
type Progress struct {
	// Elapsed leaves out any time for which the link was down, or taken by another guest.
	Elapsed time.Duration
	// Pass counts passes over memory from 1. It is 0 while disks are first mirrored.
	Pass            int64
	MemoryProcessed int64
	MemoryRemaining int64
	DiskProcessed   int64
	DiskRemaining   int64
	// Remainder is how long what remains would take on the link, reduced as new data has
	// lately been. It is 0 if that is not known.
	Remainder time.Duration
	// DowntimeLimit is the operator's, or 0 for the shortest total time.
	DowntimeLimit time.Duration
	// MemoryCovered is MemoryProcessed with each page of zeroes at its full size, or 0 if that is not known.
	MemoryCovered int64
}

// A Verdict is what to do with the guest.
type Verdict int

// The verdicts.
const (
	GoOn Verdict = iota
	// Stop the guest, and send the rest.
	Stop
	// GiveUp, because the downtime limit cannot be met.
	GiveUp
)

// Iteration decides when live copying has done what it can. It looks at the start of
// each pass, when the least is waiting, and makes sure that every handoff ends.
type Iteration struct {
	start      Progress // of the current pass
	diskStalls int
	stalled    Progress // when the limit was first found out of reach
	isStalled  bool
	last       Progress
	// forced counts the rises of Pass that ended no pass.
	forced int64
	// hadMemory is when memory was last seen to remain, or a pass to begin.
	hadMemory time.Duration
}

// Observe takes samples in order.
func (it *Iteration) Observe(now Progress) Verdict {
	now = it.discountForcedPasses(now)
	done, downtime := it.passEnded(now)
	if done && (now.DowntimeLimit == 0 || downtime <= now.DowntimeLimit) {
		return Stop
	}
	if done && !it.isStalled || now.DowntimeLimit != it.stalled.DowntimeLimit {
		it.stalled = now
		it.isStalled = done
	}
	if done && now.Elapsed-it.stalled.Elapsed >= waitForLimit {
		return GiveUp
	}
	return GoOn
}

// discountForcedPasses returns a sample whose Pass counts only whole passes.
func (it *Iteration) discountForcedPasses(now Progress) Progress {
	last, start := it.last, it.start
	it.last = now
	covered := max(now.MemoryProcessed-start.MemoryProcessed, now.MemoryCovered-start.MemoryCovered)
	isPartial := float64(covered) < wholePass*float64(start.MemoryRemaining)
	if start.Pass > 1 && isPartial && now.Elapsed-start.Elapsed >= leastForcedPass {
		it.forced += now.Pass - last.Pass
	}
	now.Pass -= it.forced
	return now
}

// passEnded reports whether a pass has just ended that is not worth repeating, and
// the downtime that stopping would bring.
func (it *Iteration) passEnded(now Progress) (done bool, downtime time.Duration) {
	start := it.start
	took := now.Elapsed - start.Elapsed
	if now.Pass == 0 {
		return it.diskStalled(now), waitForLimit // all of memory is still to go
	}
	if now.MemoryRemaining > 0 || now.Pass != start.Pass {
		it.hadMemory = now.Elapsed
	}
	if now.Pass == start.Pass {
		return now.Elapsed-it.hadMemory >= stuckAfter, waitForLimit // What has changed meanwhile is not known.
	}
	it.start = now
	sent := float64(now.MemoryProcessed-start.MemoryProcessed) / float64(now.Pass-max(start.Pass, 1))
	if now.Pass == 1 || sent <= 0 {
		return false, 0
	}
	if now.Remainder > 0 && now.Remainder <= negligible {
		return true, now.Remainder
	}
	share := float64(now.MemoryRemaining) / sent
	took /= time.Duration(now.Pass - max(start.Pass, 1))
	return share > shrinkTo || now.Pass > 2 && took <= shortPass, time.Duration(share * float64(took))
}

// diskStalled waits for two bad passes, as a second disk's start looks like one.
func (it *Iteration) diskStalled(now Progress) bool {
	if now.DiskProcessed-it.start.DiskProcessed < max(it.start.DiskRemaining, leastDiskPass) {
		return false
	}
	it.diskStalls++
	if it.start.DiskRemaining == 0 || float64(now.DiskRemaining) <= shrinkTo*float64(it.start.DiskRemaining) {
		it.diskStalls = 0
	}
	it.start = now
	return it.diskStalls >= 2
}
