package switchover

import (
	"testing"
	"time"

	"handoff/internal/virt"
)

// fakeQEMU has sent all memory, and goes on only once its limit reaches a floor.
type fakeQEMU struct {
	limit, floor time.Duration
	job          virt.Job
}

func (q *fakeQEMU) DowntimeLimit() (time.Duration, error) { return q.limit, nil }

func (q *fakeQEMU) SetDowntimeLimit(limit time.Duration) error {
	q.limit = limit
	return nil
}

func (q *fakeQEMU) sample() virt.Job {
	q.job.MemoryProcessed += 8
	if q.job.Pass == 0 || q.limit >= q.floor {
		q.job.Pass++
	}
	return q.job
}

func TestDefaultLimitCountsOnceAnotherHasBeenSeen(t *testing.T) {
	var limit Limit
	qemu := &fakeQEMU{limit: qemuDefaultLimit}
	if got := limit.steer(qemu, qemu.sample(), true); got != 0 || qemu.limit != qemuLeastLimit {
		t.Fatalf("with none set, the operator's limit is %s and QEMU's is %s", got, qemu.limit)
	}
	// These are the steps of oVirt's policy "Minimal downtime".
	for _, step := range []time.Duration{100, 150, 200, 300, 400} {
		qemu.limit = step * time.Millisecond
		for range 2 {
			if got := limit.steer(qemu, qemu.sample(), true); got != step*time.Millisecond || qemu.limit != got {
				t.Errorf("at %d ms, the operator's limit is %s and QEMU's is %s", step, got, qemu.limit)
			}
		}
	}
}

func TestStuckQEMUIsLetIntoItsNextPass(t *testing.T) {
	var limit Limit
	qemu := &fakeQEMU{limit: qemuDefaultLimit, floor: 900 * time.Millisecond}
	for samples := 0; qemu.job.Pass < 2; samples++ {
		if samples == 15 {
			t.Fatalf("QEMU is still in pass %d", qemu.job.Pass)
		}
		limit.steer(qemu, qemu.sample(), true)
		if qemu.limit > 2*qemu.floor {
			t.Fatalf("at %s QEMU would stop the guest too soon", qemu.limit)
		}
	}
	if qemu.limit != qemuLeastLimit {
		t.Errorf("the limit stayed at %s", qemu.limit)
	}
}

func TestPausedGuestIsNeverKeptWaitingByALimit(t *testing.T) {
	for _, first := range []time.Duration{qemuDefaultLimit, 50 * time.Millisecond} {
		var limit Limit
		qemu := &fakeQEMU{limit: first, floor: time.Minute, job: virt.Job{MemoryRemaining: 1 << 20}}
		limit.steer(qemu, qemu.sample(), true)
		limit.release(qemu, qemu.sample())
		if qemu.limit > first {
			t.Errorf("with memory still to go, the limit rose to %s", qemu.limit)
		}
		qemu.job.MemoryRemaining = 0
		limit.release(qemu, qemu.sample())
		limit.release(qemu, qemu.sample())
		limit.steer(qemu, qemu.sample(), true)
		if qemu.limit < qemu.floor {
			t.Errorf("from %s, the limit rose only to %s", first, qemu.limit)
		}
		if err := limit.Restore(qemu); err != nil || qemu.limit != first {
			t.Errorf("after a failure the limit is %s, and was %s: %v", qemu.limit, first, err)
		}
	}
}
