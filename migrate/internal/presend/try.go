package presend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/link"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// refreshBandwidth is in bytes a second.
const refreshBandwidth = 2_000_000 / 8

// A try warms a guest once, or pushes a base. It implements jobs.Try.
type try struct {
	job    control.Job
	sender Sender
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu sync.Mutex
	// session is the latest, or nil.
	session *link.Session
	// limit is nil unless the operator has given one.
	limit *int64
	now   control.Moment
	// reading is that of the latest session.
	reading progress.Reading
	// sentBefore is what the earlier sessions have delivered.
	sentBefore int64
}

// NewTry returns a try at a job, to the peer of that name.
func NewTry(host *local.Host, job control.Job, peer string) jobs.Try {
	t := &try{job: job}
	t.ctx, t.cancel = context.WithCancelCause(host.Lifetime)
	t.sender = Sender{Host: host, Peer: peer, measured: t.noteProgress, opened: t.noteSession}
	return t
}

func (t *try) noteSession(session *link.Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sentBefore = t.sent()
	t.session, t.now, t.reading = session, control.Moment{}, progress.Reading{}
	t.applyLimit()
	go protocol.LogOutages(session, t.sender.Host.Log.WithField("job", t.job.ID))
}

func (t *try) noteProgress(now control.Moment, reading progress.Reading) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.now, t.reading = now, reading
}

// sent needs the lock.
func (t *try) sent() int64 {
	if t.session == nil {
		return 0
	}
	delivered, _ := t.session.BulkUsage()
	return t.sentBefore + delivered
}

func (t *try) SetLimit(limit int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.limit = &limit
	t.applyLimit()
}

func (t *try) applyLimit() {
	switch {
	case t.session == nil:
	case t.limit != nil:
		t.session.IgnoreSettings()
		t.session.LimitBulk(cmp.Or(*t.limit, math.MaxInt64))
	case t.job.Successes > 0:
		t.session.LimitBulk(refreshBandwidth)
	}
}

func (t *try) Stop(cause error) error {
	t.cancel(cause)
	return nil
}

func (t *try) Transfer() *control.Transfer {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.session == nil {
		return nil
	}
	transfer := &control.Transfer{
		Phase: control.Copying, Mode: t.now.Mode, Bandwidth: t.now.Bandwidth, DataBytes: t.now.DataBytes,
		SentBytes: t.sent(), Progress: t.reading.Share, LinkDown: protocol.OutageOf(t.session),
	}
	if t.reading.HasTime {
		transfer.SecondsLeft = t.reading.Left.Seconds()
	}
	return transfer
}

func (t *try) Run() jobs.Result {
	defer t.cancel(nil)
	receipt, err := t.send()
	if err != nil {
		t.mu.Lock()
		sent := t.sent()
		t.mu.Unlock()
		return jobs.Result{Ending: t.classify(err), Problem: err.Error(), SentBytes: sent}
	}
	result := jobs.Result{
		SentBytes: receipt.Sent,
		Receipt:   &control.Receipt{InputBytes: receipt.Input, SentBytes: receipt.Sent, Warning: receipt.Warning},
	}
	if receipt.Warning != "" {
		result.Warnings = []string{receipt.Warning}
	}
	return result
}

func (t *try) send() (Receipt, error) {
	if t.job.Kind == control.WarmKind {
		return t.sender.Warm(t.ctx, t.job.Name)
	}
	bases, err := t.sender.Host.Catalog.Bases()
	i := slices.IndexFunc(bases, func(base storage.Base) bool { return base.Name == t.job.Name })
	if i < 0 {
		return Receipt{}, cmp.Or(err, fmt.Errorf("base %s has been removed", t.job.Name))
	}
	return t.sender.Push(t.ctx, bases[i])
}

func (t *try) classify(err error) jobs.Ending {
	_, isLibvirts := errors.AsType[libvirtFailure](err)
	switch {
	case strings.Contains(err.Error(), local.ErrAborted.Error()):
		return jobs.Aborted
	case errors.Is(err, ErrNotRunning) && t.job.IsLasting() && t.job.Tries > 0 && t.mayStartAgain():
		return jobs.MayPass
	case errors.Is(err, ErrNotRunning):
		return jobs.Gone
	case protocol.IsDistrust(err):
		return jobs.Refused
	case isLibvirts || errors.Is(err, ErrMigrating) || protocol.IsLinkFailure(err):
		return jobs.MayPass
	}
	return jobs.Refused
}

// mayStartAgain reports whether a guest that does not run is still this host's, as after a reboot.
func (t *try) mayStartAgain() bool {
	isDefined := true
	_ = virt.WithDomain(t.ctx, t.job.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
		isDefined = domain != nil && domain.Name() == t.job.Name
		return nil
	}) // If libvirt does not say, the next try asks again.
	record, _ := t.sender.Host.Guests().Load(t.job.UUID) // One that cannot be read has no departure.
	return isDefined && record.Departure == nil
}
