package mover

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/link"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/preflight"
)

func (w *world) order() control.Job {
	return control.Job{JobOrder: control.JobOrder{Name: "web", UUID: web, Peer: w.job.Peer}, Started: time.Now()}
}

func TestOnlySomeFailuresMayPass(t *testing.T) {
	stayed, sent := local.Ending{Outcome: commit.Stay}, local.Ending{Outcome: commit.Stay, HasSent: true}
	for _, c := range []struct {
		ending  local.Ending
		failure error
		want    jobs.Ending
	}{
		{sent, errors.New("the destination's QEMU has ended"), jobs.MayPass},
		{stayed, errors.New("handoff: cannot reach peer b at b:7460: timeout"), jobs.MayPass},
		{stayed, virt.ErrLost, jobs.MayPass},
		{stayed, plan.Obstacles{"at the destination: " + virt.ErrDown.Error()}, jobs.MayPass},
		{stayed, plan.Obstacles{preflight.ErrBusy.Error(), "disk vda is in the way"}, jobs.Refused},
		{stayed, errors.New("guest CPU doesn't match specification"), jobs.Refused},
		{stayed, errors.New("vetoed by a script"), jobs.Refused},
		{sent, fmt.Errorf("lost peer b: %w", link.ErrStranger), jobs.Refused},
		{sent, errors.New("at the destination: " + local.ErrAborted.Error()), jobs.Aborted},
		{sent, errors.New("operation aborted: job 'migration out' canceled by client"), jobs.Aborted},
		{sent, errors.New("write: Broken pipe"), jobs.Aborted},
		{local.Ending{Outcome: commit.Move}, nil, jobs.InDoubt},
		{local.Ending{}, nil, jobs.InDoubt},
	} {
		w := newWorld(t)
		w.ending, w.migration = c.ending, func() error { return c.failure }
		if got := w.service.NewTry(w.order(), w.job.Peer).Run(); got.Ending != c.want {
			t.Errorf("%v gives %+v, want the ending %d", c.failure, got, c.want)
		}
	}
}

func TestReviewGoesByTheRecords(t *testing.T) {
	departs := func(w *world, peer string, ago time.Duration) {
		w.must(w.host.Guests().Edit(web, func(record *ownership.GuestRecord) {
			record.Departure = &ownership.Departure{Peer: ownership.Peer{Name: peer}, Time: time.Now().Add(-ago), Handoff: "h"}
		}))
	}
	for name, c := range map[string]struct {
		prepare func(*world)
		want    jobs.Ending
	}{
		"it never left":       {func(*world) {}, jobs.MayPass},
		"it was offered":      {func(w *world) { w.must(w.host.Journal().Begin(newOffer(), nil)) }, jobs.InDoubt},
		"it has moved":        {func(w *world) { departs(w, w.job.Peer, 0) }, jobs.Succeeded},
		"it went elsewhere":   {func(w *world) { departs(w, "other", 0) }, jobs.Refused},
		"it left long before": {func(w *world) { departs(w, w.job.Peer, time.Hour) }, jobs.MayPass},
	} {
		w := newWorld(t)
		order := w.order()
		order.IsInDoubt = true
		c.prepare(w)
		w.forbidChanges()
		if got := w.service.NewTry(order, w.job.Peer).Run(); got.Ending != c.want {
			t.Errorf("if %s: %+v, want the ending %d", name, got, c.want)
		}
	}
}
