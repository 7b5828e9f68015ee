package jobs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/control"
)

const tryTakes = 10 * time.Second

var errOperator = errors.New("an operator aborted it")

// A world is a runner whose tries take tryTakes, and end as its script says. It needs synctest's clock.
type world struct {
	*Runner
	t     *testing.T
	store Store
	kill  context.CancelFunc
	began time.Time

	scriptMu sync.Mutex
	// endings are those of the next tries. Once they are used up, tries succeed.
	endings []Ending
	// tries has the name and the second of each, and a question mark for a review.
	tries     []string
	limits    []int64
	atOnce    int
	isTooLate bool
}

func inWorld(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, store: Store(t.TempDir()), began: time.Now(), atOnce: 1}
		w.restart()
		test(w)
	})
}

func (w *world) restart() {
	if w.kill != nil {
		w.kill()
		synctest.Wait()
	}
	log := logrus.New()
	log.SetOutput(io.Discard)
	var ctx context.Context
	ctx, w.kill = context.WithCancel(w.t.Context())
	w.Runner = NewRunner(ctx, w.store, worker{w, ctx}, log)
	w.Restore()
}

type worker struct {
	*world
	lifetime context.Context
}

func (w worker) AtOnce(string) int {
	w.scriptMu.Lock()
	defer w.scriptMu.Unlock()
	return w.atOnce
}

func (w worker) NewTry(job control.Job) Try {
	w.scriptMu.Lock()
	defer w.scriptMu.Unlock()
	name := job.Name
	if job.IsInDoubt {
		name += "?"
	}
	w.tries = append(w.tries, fmt.Sprintf("%s@%.0f", name, time.Since(w.began).Seconds()))
	t := &scriptedTry{world: w.world}
	t.ctx, t.cancel = context.WithCancelCause(w.lifetime)
	if len(w.endings) > 0 {
		t.ending, w.endings = w.endings[0], w.endings[1:]
	}
	return t
}

type scriptedTry struct {
	world  *world
	ctx    context.Context
	cancel context.CancelCauseFunc
	ending Ending
}

func (t *scriptedTry) Run() Result {
	select {
	case <-t.ctx.Done():
		return Result{Ending: MayPass, Problem: "stopped"}
	case <-time.After(tryTakes):
	}
	if t.ending != Succeeded {
		return Result{Ending: t.ending, Problem: "it failed", SentBytes: 1}
	}
	return Result{SentBytes: 1, Receipt: &control.Receipt{Point: time.Now().Add(-tryTakes)}}
}

func (t *scriptedTry) Stop(cause error) error {
	if t.world.isTooLate {
		return errors.New("too late")
	}
	t.cancel(cause)
	return nil
}

func (t *scriptedTry) SetLimit(limit int64)        { t.world.limits = append(t.world.limits, limit) }
func (t *scriptedTry) Transfer() *control.Transfer { return nil }

func ordersOf(model control.JobOrder, names ...string) (orders []control.JobOrder) {
	model.Batch = NewID()
	for _, name := range names {
		model.ID, model.Name = NewID(), name
		orders = append(orders, model)
	}
	return orders
}

var (
	detachedMove = control.JobOrder{Kind: control.MoveKind, IsDetached: true}
	retriedMove  = control.JobOrder{Kind: control.MoveKind, RetrySeconds: 3600}
)

func (w *world) begin(model control.JobOrder, names ...string) {
	w.t.Helper()
	w.must(w.Start(ordersOf(model, names...)))
	synctest.Wait()
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func pass(seconds time.Duration) {
	time.Sleep(seconds * time.Second)
	synctest.Wait()
}

// expect lets a day pass. It takes the tries, and the state of each job, from the history and then from the runner.
func (w *world) expect(tries, states string) {
	w.t.Helper()
	pass(24 * 3600)
	ended, err := w.store.History()
	w.must(err)
	var got []string
	for _, job := range slices.Concat(ended, w.List()) {
		got = append(got, string(job.State))
	}
	if strings.Join(w.tries, " ") != tries || strings.Join(got, " ") != states {
		w.t.Errorf("the tries were %q and the jobs are %q, want %q and %q", w.tries, got, tries, states)
	}
}

func TestOnlyAFailureThatMayPassIsRetried(t *testing.T) {
	for ending, state := range map[Ending]string{Refused: "failed", Aborted: "aborted", Gone: "failed"} {
		inWorld(t, func(w *world) {
			w.endings = []Ending{MayPass, ending}
			w.begin(retriedMove, "a")
			w.expect("a@0 a@12", state)
		})
	}
	inWorld(t, func(w *world) {
		w.endings = []Ending{MayPass}
		w.begin(detachedMove, "a")
		w.expect("a@0", "failed")
	})
}

func TestWaitsGrowUntilTheTimeIsUp(t *testing.T) {
	inWorld(t, func(w *world) {
		w.endings = slices.Repeat([]Ending{MayPass}, 100)
		w.begin(control.JobOrder{Kind: control.PushKind, RetrySeconds: 500}, "a")
		w.expect("a@0 a@12 a@26 a@44 a@70 a@112 a@186 a@316 a@446 a@510", "failed")
	})
}

func TestJobsTakeTurnsUntilTheLinkIsFast(t *testing.T) {
	inWorld(t, func(w *world) {
		w.begin(detachedMove, "a", "b", "c", "d", "e")
		pass(15)
		w.scriptMu.Lock()
		w.atOnce = 3
		w.scriptMu.Unlock()
		w.expect("a@0 b@10 c@15 d@15 e@20", "done done done done done")
	})
	inWorld(t, func(w *world) {
		w.begin(control.JobOrder{Kind: control.MoveKind, AtOnce: 2}, "a", "b", "c")
		w.expect("a@0 b@0 c@10", "done done done")
	})
}

func TestPauseKeepsTheLineFree(t *testing.T) {
	inWorld(t, func(w *world) {
		w.begin(detachedMove, "a", "b")
		pass(5)
		w.must(w.Change(control.JobChange{Key: "a", Pauses: true}))
		pass(50)
		w.restart()
		pass(45)
		w.must(w.Change(control.JobChange{Key: "a", Resumes: true}))
		w.expect("a@0 a@100 b@110", "done done")
	})
}

func TestStopThatIsTooLateChangesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		w.isTooLate = true
		w.begin(retriedMove, "a")
		if w.Abort("a", errOperator) == nil || w.Change(control.JobChange{Key: "a", Pauses: true}) == nil {
			t.Error("it says that the guest stays")
		}
		w.expect("a@0", "done")
	})
}

func TestAbortIsNeverRepeated(t *testing.T) {
	for _, at := range []time.Duration{5, 11} {
		inWorld(t, func(w *world) {
			w.endings = []Ending{MayPass}
			w.begin(retriedMove, "a")
			pass(at)
			w.must(w.Abort("a", errOperator))
			w.restart()
			w.expect("a@0", "aborted")
		})
	}
}

func TestRestartReviewsAMoveBeforeAnythingElse(t *testing.T) {
	for _, c := range []struct {
		order         control.JobOrder
		endings       []Ending
		tries, states string
	}{
		{retriedMove, []Ending{InDoubt, MayPass}, "a@0 a?@5 a?@17 a@31", "done"},
		{retriedMove, []Ending{Succeeded}, "a@0 a?@5", "done"},
		{detachedMove, []Ending{InDoubt, MayPass}, "a@0 a?@5 a?@17", "failed"},
		{control.JobOrder{Kind: control.PushKind, IsDetached: true}, nil, "a@0 a@5", "done"},
	} {
		inWorld(t, func(w *world) {
			w.begin(c.order, "a")
			pass(5)
			w.endings = c.endings
			w.restart()
			if c.order.Kind == control.MoveKind && !errors.Is(w.Abort("a", errOperator), errInDoubt) {
				t.Error("a move in doubt was aborted")
			}
			w.expect(c.tries, c.states)
		})
	}
}

func TestBandwidthReachesThisTryAndTheNext(t *testing.T) {
	inWorld(t, func(w *world) {
		w.begin(retriedMove, "a")
		w.must(w.Change(control.JobChange{Key: "a", Limit: new(8e6)}))
		w.endings = []Ending{MayPass}
		w.restart()
		w.expect("a@0 a?@0 a@12", "done")
		if !slices.Equal(w.limits, []int64{1e6, 1e6, 1e6}) {
			t.Errorf("the limits were %v", w.limits)
		}
	})
}

func TestRefreshesOutlastFailuresUntilTheGuestLeaves(t *testing.T) {
	every := control.JobOrder{Kind: control.WarmKind, EverySeconds: 90, IsDetached: true}
	inWorld(t, func(w *world) {
		w.endings = []Ending{MayPass, Succeeded, Refused, Gone}
		w.begin(every, "a")
		pass(150)
		w.restart()
		w.expect("a@0 a@100 a@200 a@300", "done")
	})
	inWorld(t, func(w *world) {
		w.endings = []Ending{Gone}
		w.begin(every, "a")
		w.expect("a@0", "failed")
	})
}

func TestAReplicaLastsUntilItsGuestHasMoved(t *testing.T) {
	replica := control.JobOrder{Kind: control.ReplicaKind, UUID: "u", EverySeconds: 300, IsDetached: true}
	inWorld(t, func(w *world) {
		w.endings = []Ending{Succeeded, MayPass, MayPass, Succeeded, Gone}
		w.begin(replica, "a")
		if w.Abort("a", errOperator) == nil || w.Abort(w.List()[0].Batch, errOperator) == nil {
			t.Error("an abort has ended a replica")
		}
		if w.Start(ordersOf(replica, "a")) == nil {
			t.Error("a guest has two replicas")
		}
		pass(400)
		w.Wake("another")
		pass(10)
		w.Wake("u")
		w.expect("a@0 a@300 a@312 a@326 a@410", "done")
	})
}

func TestAJobSaysThatItsDaemonLostATry(t *testing.T) {
	inWorld(t, func(w *world) {
		w.begin(retriedMove, "a")
		before := w.List()[0]
		w.restart()
		if after := w.List()[0]; before.HasLostFigures || !after.HasLostFigures {
			t.Errorf("the job was %+v, and is %+v", before, after)
		}
	})
}

func TestOnlyAMoveUnderWayOutlastsItsCommand(t *testing.T) {
	for kind, states := range map[control.JobKind]string{
		control.MoveKind: "done aborted", control.WarmKind: "aborted aborted",
	} {
		inWorld(t, func(w *world) {
			command, cancel := context.WithTimeout(w.t.Context(), time.Second)
			defer cancel()
			call := control.JobsCall{Orders: ordersOf(control.JobOrder{Kind: kind}, "a", "b")}
			w.must(w.Follow(command, call, func([]control.Job) {}))
			w.expect("a@0", states)
		})
	}
}

func TestInterruptAbortsAllOfABatch(t *testing.T) {
	inWorld(t, func(w *world) {
		command, cancel := context.WithTimeout(w.t.Context(), 15*time.Second)
		defer cancel()
		orders := ordersOf(control.JobOrder{Kind: control.WarmKind}, "a", "b", "c")
		ended, err := Run(command, w.TakeOver(orders, nil), orders, func([]control.Job) {})
		if err != nil || ended[1].Problem != "the warming was interrupted" {
			t.Errorf("it ended with %v: %+v", err, ended)
		}
		w.expect("a@0 b@10", "done aborted aborted")
	})
}

func TestNameOfSeveralJobsMeansItsMove(t *testing.T) {
	inWorld(t, func(w *world) {
		warming := control.JobOrder{Kind: control.WarmKind}
		w.begin(warming, "a")
		w.begin(warming, "a")
		if err := w.Abort("a", errOperator); err == nil || !strings.Contains(err.Error(), "give the ID") {
			t.Errorf("of two warmings it says %v", err)
		}
		pass(1)
		w.begin(detachedMove, "a")
		w.must(w.Abort("a", errOperator))
		w.expect("a@0 a@0 a@1", "done done aborted")
	})
}

func TestDamagedJobIsNamedAndTheOthersGoOn(t *testing.T) {
	inWorld(t, func(w *world) {
		orders := ordersOf(control.JobOrder{Kind: control.PushKind, IsDetached: true}, "a", "b")
		w.must(w.Start(orders))
		synctest.Wait()
		path := w.store.file(orders[0].ID).Path
		w.must(os.WriteFile(path, []byte("{"), 0o600))
		w.restart()
		w.expect("a@0 b@0", "done")
		if _, unreadable := w.store.Open(); len(unreadable) != 1 || !strings.Contains(unreadable[0].Error(), path) {
			t.Errorf("it says %v", unreadable)
		}
	})
}

func TestHistoryIsBoundedForEachKind(t *testing.T) {
	store := Store(t.TempDir())
	remember := func(kind control.JobKind, id string, handoffs ...string) {
		job := control.Job{JobOrder: control.JobOrder{ID: id, Kind: kind}, Started: time.Now(), Handoffs: handoffs}
		if err := store.Remember(job); err != nil {
			t.Fatal(err)
		}
	}
	remember(control.MoveKind, "virsh", "virsh")
	remember(control.MoveKind, "try", "try")
	remember(control.MoveKind, "job", "try")
	remember(control.WarmKind, "first")
	first, _ := filepath.Glob(store.historyPath(control.WarmKind, "*"))
	for i := range historyOfEachKind {
		if err := os.Link(first[0], store.historyPath(control.WarmKind, fmt.Sprint("1999-", i))); err != nil {
			t.Fatal(err)
		}
	}
	remember(control.WarmKind, "last")
	all, err := store.History()
	if err != nil || len(all) != 2+historyOfEachKind || all[0].ID != "virsh" || all[1].ID != "job" {
		t.Errorf("%d jobs are kept, and begin with %+v: %v", len(all), all[:2], err)
	}
}

func TestQueuedJobWaitsForTheHostToComeUp(t *testing.T) {
	inWorld(t, func(w *world) {
		w.begin(detachedMove, "a", "b")
		w.endings = []Ending{MayPass, MayPass}
		w.restart()
		w.expect("a@0 a?@0 b@10 b@22", "failed done")
	})
}

func TestGuestHasOneLastingMove(t *testing.T) {
	inWorld(t, func(w *world) {
		w.begin(retriedMove, "a")
		if err := w.Start(ordersOf(detachedMove, "b", "a")); err == nil {
			t.Error("a second move of the guest has started")
		}
		var ended []control.Job
		call := control.JobsCall{Orders: ordersOf(control.JobOrder{Kind: control.MoveKind}, "a", "c")}
		w.must(w.Follow(w.t.Context(), call, func(now []control.Job) { ended = now }))
		if !ended[0].Outcome().IsElsewhere || ended[1].State != control.JobDone {
			t.Errorf("%+v", ended)
		}
	})
}
