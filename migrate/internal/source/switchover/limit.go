package switchover

import (
	"cmp"
	"sync"
	"time"

	"handoff/internal/virt"
)

const (
	qemuDefaultLimit = 300 * time.Millisecond
	qemuLeastLimit   = time.Millisecond
	qemuMostLimit    = 2000 * time.Second
)

// A LimitedDomain is a domain whose QEMU has a downtime limit.
type LimitedDomain interface {
	DowntimeLimit() (time.Duration, error)
	SetDowntimeLimit(time.Duration) error
}

// A Limit steers QEMU's downtime limit through one migration.
//
// QEMU would stop the guest by how fast it can write, which deduplication inflates. So unless
// an operator has set a limit, we keep it at its least and choose the moment ourselves.
//
// But checkpoints and VFIO devices count as data still to send until the very end, and QEMU
// does not end until that fits the limit. Meanwhile it spins through empty passes or, as in
// release 10, starts no pass at all. So when it goes no further, the limit is raised.
type Limit struct {
	last virt.Job
	// enough is the limit at which a stuck QEMU last went on.
	enough time.Duration

	// setting is held while the limit is changed, so that nothing undoes lift.
	setting sync.Mutex
	lifted  bool

	mu        sync.Mutex
	first     time.Duration // as the migration found it
	ours      time.Duration // 0 unless the latest value is ours
	operators time.Duration // 0 until someone else has set one
}

// steer takes a sample of a migration whose guest runs. It returns the operator's limit, or 0.
// Until mayChange, libvirt has not noted the old value, and so would not put it back.
func (l *Limit) steer(domain LimitedDomain, job virt.Job, mayChange bool) time.Duration {
	stuck, nextPass := l.isStuck(job), job.Pass != l.last.Pass
	l.last = job
	ours, operators := l.read(domain)
	switch {
	case operators != 0 || !mayChange:
	case ours == 0:
		l.set(domain, qemuLeastLimit)
	case stuck && !nextPass:
		l.set(domain, min(max(2*ours, l.enough/2), qemuMostLimit))
	case ours != qemuLeastLimit:
		l.enough = ours
		l.set(domain, qemuLeastLimit)
	}
	return operators
}

// release takes a sample of a migration whose guest has stopped. It waits until memory has
// gone, since QEMU hears no abort once it has begun to send the rest.
func (l *Limit) release(domain LimitedDomain, job virt.Job) {
	stuck := l.isStuck(job)
	l.last = job
	if stuck {
		l.lift(domain)
	}
}

// lift lets QEMU end the migration. It is called only when next to no memory is left, so the
// pause still fits any limit that an operator has set.
func (l *Limit) lift(domain LimitedDomain) {
	l.set(domain, qemuMostLimit)
}

// isStuck reports whether QEMU is writing sections with no memory in them.
func (l *Limit) isStuck(job virt.Job) bool {
	hasNoMemoryLeft := l.last.MemoryRemaining == 0 && job.MemoryRemaining == 0
	return l.last.Pass > 0 && hasNoMemoryLeft && job.MemoryProcessed > l.last.MemoryProcessed
}

func (l *Limit) read(domain LimitedDomain) (ours, operators time.Duration) {
	now, err := domain.DowntimeLimit()
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil || now == l.ours || l.ours == qemuMostLimit {
		return l.ours, l.operators
	}
	if l.first == 0 {
		l.first = now
	}
	// QEMU's default is a limit like any other once it has followed another value.
	if now != qemuDefaultLimit || l.ours != 0 || l.operators != 0 {
		l.ours, l.operators = 0, now
	}
	return l.ours, l.operators
}

func (l *Limit) set(domain LimitedDomain, limit time.Duration) {
	l.setting.Lock()
	defer l.setting.Unlock()
	if l.lifted {
		return
	}
	err := domain.SetDowntimeLimit(limit)
	l.lifted = err == nil && limit == qemuMostLimit
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.ours = limit
	}
}

// Restore is for a migration that has failed. libvirt puts the old limit back, but a call of
// ours may have come just after that.
func (l *Limit) Restore(domain LimitedDomain) error {
	l.mu.Lock()
	first, ours := l.first, l.ours
	l.mu.Unlock()
	if ours == 0 && first == 0 {
		return nil
	}
	first = cmp.Or(first, qemuDefaultLimit)
	now, err := domain.DowntimeLimit()
	if err != nil || now == first || now != ours && now != qemuLeastLimit && now != qemuMostLimit {
		return err
	}
	return domain.SetDowntimeLimit(first)
}
