package disks

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"handoff/migrate/internal/source/phase"
	"handoff/migrate/nbd"
	"handoff/reduce"
)

// A slowEncoder takes any amount at once, and has a link that carries a MiB in a second.
type slowEncoder struct {
	Encoder
	queued int
}

func (e *slowEncoder) Barrier(reduce.Space, reduce.Barrier) error { return nil }

func (e *slowEncoder) Write(_ reduce.Space, _ int64, data []byte) error {
	e.queued += len(data)
	return nil
}

func (e *slowEncoder) Sync() error {
	time.Sleep(time.Duration(e.queued) * time.Second / (1 << 20))
	e.queued = 0
	return nil
}

func TestSmallGuestsMirrorIsReadyOnlyOnceItHasCrossed(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(*Sender, context.CancelFunc)
		waits   time.Duration
		fails   bool
	}{
		"a small guest":  {prepare: func(*Sender, context.CancelFunc) {}, waits: 8 * time.Second},
		"a larger guest": {prepare: func(d *Sender, _ context.CancelFunc) { d.HoldsFlushes = false }},
		"memory has begun": {prepare: func(d *Sender, _ context.CancelFunc) {
			d.MemoryBegun.Set()
			synctest.Wait()
		}},
		"another mirror is yet to start": {prepare: func(d *Sender, _ context.CancelFunc) {
			d.layers[1].hasWritten.Store(false)
		}},
		"an abort": {
			prepare: func(_ *Sender, abort context.CancelFunc) { time.AfterFunc(time.Second, abort) },
			waits:   time.Second, fails: true,
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, abort := context.WithCancel(t.Context())
				d := newQueuedSender(ctx, t.TempDir())
				d.HoldsFlushes = true
				d.encoder = &slowEncoder{}
				d.layers[1].hasWritten.Store(true)
				d.Phases.Enter(phase.SendingDisks)
				var passing sync.WaitGroup
				passing.Go(func() { _ = d.sendFirstMirrorPass() }) // It may be aborted.
				mirror := d.OpenExport("first")
				if err := mirror.Write(0, make([]byte, 8<<20)); err != nil {
					t.Fatal(err)
				}
				c.prepare(d, abort)

				began := time.Now()
				err := mirror.(nbd.Flusher).Flush()
				if waited := time.Since(began); waited != c.waits || (err != nil) != c.fails {
					t.Errorf("the flush ended with %v after %s, want %s", err, waited, c.waits)
				}
				abort()
				passing.Wait()
			})
		})
	}
}
