package source

import (
	"context"
	"sync"
)

// tasks are a transfer's goroutines. Whichever fails first gives its cause to ctx, and
// libvirt gets that from Finish.
type tasks struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	// explain turns an error into its best account.
	explain func(error) error
	running sync.WaitGroup
}

func newTasks(parent context.Context, explain func(error) error) *tasks {
	t := &tasks{explain: explain}
	t.ctx, t.cancel = context.WithCancelCause(parent)
	return t
}

func (t *tasks) fail(err error) { t.cancel(t.explain(err)) }

func (t *tasks) start(work func() error) {
	t.running.Go(func() {
		if err := work(); err != nil {
			t.fail(err)
		}
	})
}
