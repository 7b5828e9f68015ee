package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/mover"
	"handoff/migrate/internal/presend"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/round"
)

// A worker implements jobs.Worker. In a command it has no moves.
type worker struct {
	host     *local.Host
	moves    *mover.Service
	handoffs func() []control.Handoff
}

func (w worker) NewTry(job control.Job) jobs.Try {
	peer, isPeer := ownership.PeerOf(job.JobOrder).Find(w.host.Settings().Config)
	switch {
	case !isPeer && !job.IsInDoubt:
		return jobs.Refusal{Cause: fmt.Errorf("peer %s: %w", job.Peer, protocol.ErrNoSuchPeer)}
	case job.Kind == control.MoveKind:
		return w.moves.NewTry(job, peer)
	case job.Kind == control.ReplicaKind:
		return round.NewTry(w.host, job, peer)
	}
	return presend.NewTry(w.host, job, peer)
}

func (w worker) AtOnce(peer string) int {
	if w.handoffs != nil && mover.ShowsFastLink(w.handoffs(), peer) {
		return w.host.Settings().MaxHandoffs
	}
	return 1
}

// Runner has the jobs that this host's operators have started.
func (h *Host) Runner() *jobs.Runner { return h.runner }

// Jobs lists those that have not ended, in both directions, oldest first.
func (h *Host) Jobs() []control.Job {
	all := slices.Concat(h.runner.List(), h.local.Arrivals.List())
	slices.SortStableFunc(all, func(a, b control.Job) int { return a.Started.Compare(b.Started) })
	return all
}

// Abort ends a handoff or a job that is under way, named by its ID or its domain. It returns nil only if the
// guest is sure to stay at the source. A guest's other jobs go on if it has a move or a handoff to end.
func (h *Host) Abort(key string) error {
	isMove := func(job control.Job) bool { return job.Kind == control.MoveKind && job.IsNamed(key) }
	hasMove := slices.ContainsFunc(h.runner.List(), isMove)
	if hasMove {
		if err := h.runner.Abort(key, local.ErrAborted); err != nil {
			return err
		}
	}
	isSettling := false
	for _, handoff := range h.unsettled() {
		if handoff.IsNamed(key) && handoff.IsUnderWay() {
			return handoff.Abort(local.ErrAborted)
		}
		isSettling = isSettling || handoff.IsNamed(key)
	}
	if isFound, err := h.moves.Abort(key, local.ErrAborted); isFound || hasMove {
		return err
	}
	if isSettling {
		return fmt.Errorf("no handoff that matches %q is under way, but one is being settled; see `handoff status`", key)
	}
	if err := h.runner.Abort(key, local.ErrAborted); !errors.Is(err, jobs.ErrNoJob) {
		return err
	}
	if h.local.Arrivals.Abort(key, local.ErrAborted) {
		return nil
	}
	return fmt.Errorf("no handoff that matches %q is under way, and no job; `handoff status` shows those that are", key)
}

// RunJobs has this host's daemon run the jobs of one batch, which are of one kind, and returns how they have ended.
// The end of ctx aborts them. Without the daemon, it does the warmings and pushes itself, unless they are lasting.
func (c Courier) RunJobs(
	ctx context.Context, orders []control.JobOrder, report func([]control.Job),
) ([]control.Job, error) {
	if len(orders) == 0 {
		return nil, nil
	}
	daemon := control.Client(control.Socket(config.RunDir))
	if orders[0].Kind == control.MoveKind {
		return mover.Client{Daemon: daemon, StateDir: config.StateDir}.Run(ctx, orders, report), nil
	}
	latest, err := jobs.Run(ctx, daemon, orders, report)
	isAway := errors.Is(err, control.ErrNoDaemon) || errors.Is(err, control.ErrNoAnswer) ||
		errors.Is(err, control.ErrOldDaemon)
	if !isAway || orders[0].IsLasting() {
		return latest, err
	}
	// The jobs' own context outlasts an abort, so that they can say how they have ended.
	lifetime, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	silent := logrus.New()
	silent.SetOutput(io.Discard)
	c.Log = cmp.Or[logrus.FieldLogger](c.Log, silent)
	runner := jobs.NewRunner(lifetime, "", worker{host: c.sender(lifetime).Host}, c.Log)
	return jobs.Run(ctx, runner.TakeOver(orders, latest), orders, report)
}
