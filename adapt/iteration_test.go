package adapt

import (
	"testing"
	"time"
)

const mb = 1 << 20

// A simulated guest dirties a hot set at a steady rate, behind a link of 4 MB/s.
type guest struct {
	hot, perSecond int64
	limit          time.Duration
}

const (
	linkRate = 4 * mb
	step     = 100 * time.Millisecond
)

func (g guest) migrate() (Verdict, Progress) {
	var it Iteration
	now, dirty := Progress{Pass: 1, MemoryRemaining: 400 * mb, DowntimeLimit: g.limit}, int64(0)
	for ; now.Elapsed < time.Hour; now.Elapsed += step {
		sent := min(now.MemoryRemaining, linkRate/10)
		now.MemoryProcessed, now.MemoryRemaining = now.MemoryProcessed+sent, now.MemoryRemaining-sent
		dirty = min(g.hot, dirty+g.perSecond/10)
		if now.MemoryRemaining == 0 {
			now.Pass, now.MemoryRemaining, dirty = now.Pass+1, dirty, 0
		}
		if verdict := it.Observe(now); verdict != GoOn {
			return verdict, now
		}
	}
	return GoOn, now
}

func TestEveryMigrationEnds(t *testing.T) {
	for name, c := range map[string]struct {
		guest
		want Verdict
		pass int64
	}{
		"quiet":               {guest{2 * mb, mb, 0}, Stop, 3},
		"slowly converging":   {guest{400 * mb, mb, 0}, Stop, 5},
		"hot set":             {guest{40 * mb, 100 * mb, 0}, Stop, 3},
		"all of memory hot":   {guest{400 * mb, 100 * mb, 0}, Stop, 2},
		"limit within reach":  {guest{40 * mb, 100 * mb, 11 * time.Second}, Stop, 3},
		"limit beyond reach":  {guest{40 * mb, 100 * mb, time.Second}, GiveUp, 15},
		"limit reached later": {guest{400 * mb, mb, 200 * time.Millisecond}, Stop, 6},
	} {
		if got, at := c.migrate(); got != c.want || at.Pass != c.pass {
			t.Errorf("%s: verdict %d in pass %d, want %d in pass %d", name, got, at.Pass, c.want, c.pass)
		}
	}
}

func TestRemainderThatReducesToNothingNeedsNoOtherPass(t *testing.T) {
	for remainder, want := range map[time.Duration]Verdict{0: GoOn, 50 * time.Millisecond: Stop, time.Second: GoOn} {
		var it Iteration
		it.Observe(Progress{Pass: 1, MemoryRemaining: 400 * mb})
		now := Progress{
			Elapsed: time.Minute, Pass: 2, MemoryProcessed: 400 * mb, MemoryRemaining: 4 * mb, Remainder: remainder,
		}
		if got := it.Observe(now); got != want {
			t.Errorf("with %s to go: verdict %d, want %d", remainder, got, want)
		}
	}
}

func TestMirrorIsStoppedOnlyIfItCannotCatchUp(t *testing.T) {
	for dirtiedPerStep, want := range map[int64]Verdict{0: GoOn, mb / 2: GoOn, mb: Stop} {
		var it Iteration
		got, now := GoOn, Progress{DiskRemaining: 100 * mb}
		for got == GoOn && now.DiskRemaining > 0 && now.DiskProcessed < 100_000*mb {
			now.DiskProcessed, now.DiskRemaining = now.DiskProcessed+mb, now.DiskRemaining-mb+dirtiedPerStep
			if now.DiskProcessed == 70*mb {
				now.DiskRemaining += 5000 * mb // a second disk starts
			}
			got = it.Observe(now)
		}
		if got != want {
			t.Errorf("dirtying %d for each MB sent: verdict %d, want %d", dirtiedPerStep, got, want)
		}
	}
}

// With auto-converge, QEMU counts a pass every 5 s, however much of the real one remains.
func TestForcedSyncEndsNoPass(t *testing.T) {
	var it Iteration
	it.Observe(Progress{Pass: 1, MemoryRemaining: 400 * mb})
	now := Progress{Elapsed: 100 * time.Second, Pass: 2, MemoryProcessed: 400 * mb, MemoryRemaining: 100 * mb}
	for now.MemoryRemaining > 0 {
		if verdict := it.Observe(now); verdict != GoOn {
			t.Fatalf("verdict %d with %d MB to go", verdict, now.MemoryRemaining/mb)
		}
		now.Elapsed += 5 * time.Second
		now.Pass++
		now.MemoryProcessed += 20 * mb
		now.MemoryRemaining -= 20 * mb
	}
	now.MemoryRemaining = 90 * mb
	if verdict := it.Observe(now); verdict != Stop {
		t.Errorf("verdict %d after a whole pass that gained nothing", verdict)
	}
}

func TestPassOfZeroesIsAWholePass(t *testing.T) {
	var it Iteration
	it.Observe(Progress{Pass: 1, MemoryRemaining: 400 * mb})
	it.Observe(Progress{
		Elapsed: time.Minute, Pass: 2, MemoryProcessed: 400 * mb, MemoryCovered: 400 * mb, MemoryRemaining: 100 * mb,
	})
	end := Progress{
		Elapsed: 2 * time.Minute, Pass: 3,
		MemoryProcessed: 410 * mb, MemoryCovered: 500 * mb, MemoryRemaining: 100 * mb,
	}
	if verdict := it.Observe(end); verdict != Stop {
		t.Errorf("verdict %d", verdict)
	}
}

func TestQEMUThatStartsNoFurtherPassIsNotWaitedFor(t *testing.T) {
	for limit, want := range map[time.Duration]Verdict{0: Stop, time.Second: GiveUp} {
		var it Iteration
		now, verdict := Progress{Pass: 1, DowntimeLimit: limit}, GoOn
		for ; verdict == GoOn && now.Elapsed < time.Hour; now.Elapsed += step {
			verdict = it.Observe(now)
		}
		if verdict != want {
			t.Errorf("with a limit of %s: verdict %d, want %d", limit, verdict, want)
		}
	}
}
