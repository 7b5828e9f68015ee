package switchover

import (
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"handoff/internal/config"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/internal/source/tasks"
)

const (
	linkRate      = 4 << 20 // bytes a second
	pausedTimeout = 30 * time.Second
	simulatedStep = 10 * time.Millisecond
	bytesPerStep  = int64(linkRate * simulatedStep / time.Second)
)

// A simulatedQEMU migrates a guest that rewrites a hot set, and is its own flow. Like the real
// one, it ends once what is left would fit its downtime limit.
type simulatedQEMU struct {
	hotSet int64
	// checkpoints is what it counts as still to send, until the very end.
	checkpoints int64
	// needsLimitToSync is set for a release that starts no pass while that exceeds the limit.
	needsLimitToSync bool
	// These happen once the guest has paused.
	linkFails, destinationFreezes bool
	// diskBacklog waits until it is hurried, or the guest has paused.
	diskBacklog int64
	// diskKeepsUp means that the guest writes as fast as that backlog is sent.
	diskKeepsUp bool
	// queue is what the first pass leaves for the link, from firstPassEnded on.
	queue time.Duration
	// hasSlowed means that this queue is late already.
	hasSlowed bool
	// Until outrankedUntil, another guest has the link, and all that QEMU has found waits in our queues.
	outrankedUntil time.Time
	outrankedFor   time.Duration

	mu             sync.Mutex
	job            virt.Job
	limit          time.Duration
	dirty          int64
	taken, crossed int64
	pausedAt       time.Time
	firstPassEnded time.Time
	ended          bool
	hurried        bool
}

func (q *simulatedQEMU) step() {
	q.mu.Lock()
	defer q.mu.Unlock()
	isPaused := !q.pausedAt.IsZero()
	if isPaused && (q.linkFails || q.destinationFreezes) || q.IsOutranked() {
		return
	}
	if !isPaused {
		q.dirty = q.hotSet
	}
	q.crossed += bytesPerStep
	if q.diskBacklog > 0 && (q.hurried && !q.diskKeepsUp || isPaused) {
		q.diskBacklog = max(0, q.diskBacklog-bytesPerStep)
		q.hurried = false
		return
	}
	sent := min(q.job.MemoryRemaining, bytesPerStep)
	q.job.MemoryRemaining -= sent
	q.job.MemoryProcessed += max(sent, 8)
	q.taken += sent
	fits := int64(linkRate * q.limit.Seconds())
	if q.job.MemoryRemaining > 0 || q.needsLimitToSync && q.checkpoints >= fits {
		return
	}
	if q.job.Pass == 1 {
		q.firstPassEnded = time.Now()
	}
	q.job.Pass++
	q.job.MemoryRemaining, q.dirty = q.dirty, 0
	q.ended = q.job.MemoryRemaining+q.checkpoints < fits
}

func (q *simulatedQEMU) locked(do func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	do()
}

func (q *simulatedQEMU) Job() (job virt.Job, _ error) {
	q.locked(func() { job = q.job })
	if q.IsOutranked() {
		job.MemoryRemaining = 0
	}
	return job, nil
}

func (q *simulatedQEMU) DowntimeLimit() (limit time.Duration, _ error) {
	q.locked(func() { limit = q.limit })
	return limit, nil
}

func (q *simulatedQEMU) SetDowntimeLimit(limit time.Duration) error {
	q.locked(func() { q.limit = limit })
	return nil
}

func (q *simulatedQEMU) Pause() error {
	q.locked(func() { q.pausedAt = time.Now() })
	return nil
}

func (q *simulatedQEMU) pausedFor() (span time.Duration) {
	q.locked(func() {
		if !q.pausedAt.IsZero() {
			span = time.Since(q.pausedAt)
		}
	})
	return span
}

func (q *simulatedQEMU) Silence() time.Duration {
	if q.linkFails {
		return q.pausedFor()
	}
	return 0
}

func (q *simulatedQEMU) IsOutranked() bool { return time.Now().Before(q.outrankedUntil) }

func (q *simulatedQEMU) Lag() (lag time.Duration) {
	if q.destinationFreezes {
		return q.pausedFor()
	}
	if q.hasSlowed && q.QueueTime() > 0 {
		q.locked(func() { lag = time.Second + time.Since(q.firstPassEnded) })
	}
	return lag
}

func (q *simulatedQEMU) Traffic() (traffic Traffic) {
	queued := int64(linkRate * q.QueueTime().Seconds())
	q.locked(func() { traffic = Traffic{Packed: q.crossed + queued, Crossed: q.crossed} })
	return traffic
}

func (q *simulatedQEMU) Taken() (taken int64) {
	q.locked(func() { taken = q.taken })
	return taken
}

func (q *simulatedQEMU) Delivered() int64  { return q.Taken() }
func (q *simulatedQEMU) InLaterPass() bool { return false }
func (q *simulatedQEMU) HurryDisks()       { q.locked(func() { q.hurried = true }) }

func (q *simulatedQEMU) TimeFor(bytes int64) time.Duration {
	return time.Duration(bytes) * time.Second / linkRate
}

func (q *simulatedQEMU) QueueTime() (left time.Duration) {
	q.locked(func() { left = max(0, q.queue-time.Since(q.firstPassEnded)) })
	return left
}

func (q *simulatedQEMU) DiskBacklog() (bytes int64) {
	q.locked(func() { bytes = q.diskBacklog })
	return bytes
}

// migrate returns nil once QEMU has ended the migration, or else the switchover's failure.
func (q *simulatedQEMU) migrate(t *testing.T, maxDowntime time.Duration) error {
	q.job = virt.Job{Active: true, Pass: 1, MemoryRemaining: 100 << 20}
	q.limit = qemuDefaultLimit
	q.outrankedUntil = time.Now().Add(q.outrankedFor)
	settings := &config.Settings{}
	settings.PausedTimeout.Duration = pausedTimeout
	settings.MaxDowntime.Duration = maxDowntime
	options := Options{
		Guest: q, Flow: q, Limit: &Limit{}, Phases: phase.NewProgress(), Settings: settings, Peer: "b",
		MemoryBegun: syncx.NewLatch(), Paused: syncx.NewLatch(), Switched: syncx.NewLatch(),
		OnSample: func(virt.Job) {}, OnPause: func() {},
	}
	for ph := phase.Queued; ph <= phase.SendingMemory; ph++ {
		options.Phases.Enter(ph)
	}
	options.MemoryBegun.Set()
	s := New(options)
	group := tasks.NewGroup(t.Context(), func(err error) error { return err })
	defer group.Wait()
	defer group.Cancel(nil)
	group.Start(func() error { return s.WatchJob(group.Context()) })
	group.Start(func() error { return s.WatchPause(group.Context()) })
	for began := time.Now(); !q.ended && group.Context().Err() == nil; time.Sleep(simulatedStep) {
		if time.Since(began) > 10*time.Minute {
			t.Fatalf("it never ends, and the guest has been paused for %s", q.pausedFor())
		}
		q.step()
		if q.pausedFor() > 0 {
			s.NotePause()
		}
	}
	return group.Cause()
}

func TestEveryPauseEnds(t *testing.T) {
	const hotSet, threeCheckpoints = 2 << 20, 5 << 20
	const brief = 1500 * time.Millisecond
	for name, c := range map[string]struct {
		qemu        *simulatedQEMU
		maxDowntime time.Duration
		failure     string
		mostPaused  time.Duration
	}{
		"a busy guest":         {qemu: &simulatedQEMU{hotSet: hotSet}, mostPaused: brief},
		"a disk's writes wait": {qemu: &simulatedQEMU{hotSet: hotSet, diskBacklog: 10 << 20}, mostPaused: brief},
		"another guest has the link": {
			qemu: &simulatedQEMU{hotSet: hotSet, outrankedFor: time.Minute}, mostPaused: brief,
		},
		"checkpoints": {
			qemu: &simulatedQEMU{hotSet: hotSet, checkpoints: threeCheckpoints}, mostPaused: brief,
		},
		"checkpoints, and no next pass": {
			qemu:       &simulatedQEMU{hotSet: hotSet, checkpoints: threeCheckpoints, needsLimitToSync: true},
			mostPaused: brief,
		},
		"the link fails": {
			qemu:    &simulatedQEMU{hotSet: hotSet, linkFails: true},
			failure: "has been down for 30s", mostPaused: pausedTimeout + time.Second,
		},
		"the destination freezes": {
			qemu:    &simulatedQEMU{hotSet: hotSet, destinationFreezes: true},
			failure: "no further for 30s", mostPaused: pausedTimeout + 2*time.Second,
		},
		"it freezes under max_downtime": {
			qemu: &simulatedQEMU{hotSet: hotSet, destinationFreezes: true}, maxDowntime: 2 * time.Second,
			failure: "longer than max_downtime", mostPaused: 2200 * time.Millisecond,
		},
		"max_downtime is out of reach": {
			qemu: &simulatedQEMU{hotSet: 40 << 20}, maxDowntime: time.Second, failure: "changes too fast",
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				err := c.qemu.migrate(t, c.maxDowntime)
				if (err == nil) != (c.failure == "") || err != nil && !strings.Contains(err.Error(), c.failure) {
					t.Errorf("got %v, want %q", err, c.failure)
				}
				if paused := c.qemu.pausedFor(); paused > c.mostPaused {
					t.Errorf("the guest was paused for %s", paused)
				}
			})
		})
	}
}

func TestGuestThatChangesLittleRunsUntilTheQueueIsShort(t *testing.T) {
	ranOn := func(queue time.Duration) (span time.Duration) {
		synctest.Test(t, func(t *testing.T) {
			q := &simulatedQEMU{hotSet: 64 << 10, queue: queue}
			if err := q.migrate(t, 0); err != nil {
				t.Fatal(err)
			}
			span = q.pausedAt.Sub(q.firstPassEnded)
		})
		return span
	}
	if span := ranOn(0); span > 110*time.Millisecond {
		t.Errorf("with no queue, it ran on for %s", span)
	}
	if span := ranOn(300 * time.Millisecond); span < 250*time.Millisecond {
		t.Errorf("with a queue of 300 ms, it ran on for only %s", span)
	}
	if span := ranOn(time.Hour); span > 410*time.Millisecond {
		t.Errorf("with a queue that stays, it ran on for %s", span)
	}
}

func TestGuestRunsUntilASlowedLinkHasCaughtUp(t *testing.T) {
	const hotSet, minuteOfWrites = 2 << 20, 60 * linkRate
	for name, q := range map[string]*simulatedQEMU{
		"the link's queue":  {hotSet: hotSet, queue: time.Minute, hasSlowed: true},
		"the disks' writes": {hotSet: hotSet, diskBacklog: minuteOfWrites},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				if err := q.migrate(t, 0); err != nil {
					t.Fatal(err)
				}
				if downtime := q.pausedFor() + q.QueueTime(); downtime > 3*time.Second {
					t.Errorf("the guest was paused for %s", downtime)
				}
			})
		})
	}
}

func TestBacklogThatDoesNotShrinkPutsOffThePauseOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := &simulatedQEMU{hotSet: 2 << 20, diskBacklog: 10 * linkRate, diskKeepsUp: true}
		if err := q.migrate(t, 0); err != nil {
			t.Fatal(err)
		}
		if ranOn := q.pausedAt.Sub(q.firstPassEnded); ranOn > 8*time.Second {
			t.Errorf("it ran on for %s", ranOn)
		}
	})
}
