package migrate

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/migrate/link"
	"handoff/reduce"
	"handoff/storage"
)

// localRoundTrip leaves a busy peer on the same network some time to answer.
const localRoundTrip = 20 * time.Millisecond

// A stream is an encoder on a session, with the controller that tunes it. An intake is
// its other end.
type stream struct {
	*reduce.Encoder
	session    *link.Session
	controller *adapt.Controller
	common     reduce.Common
	inventory  *storage.Inventory // the last of the bases
	spill      *os.File
	began      time.Time
	// Nothing may be written before the inventory has come.
	ready latch
}

func newStream(ctx context.Context, options Options, settings *configuration, c *channel, answer reply, origins map[reduce.Space]int) (s *stream, err error) {
	if answer.HistoryBlocks < 1 || answer.HistoryBlocks > reduce.MaxHistoryBlocks || len(answer.Bases) > maxBases {
		return nil, errors.New("the peer's history or bases are out of range")
	}
	s = &stream{session: c.session, inventory: &storage.Inventory{}, began: time.Now(), ready: newLatch()}
	if s.spill, err = storage.Scratch(options.StateDir); err != nil {
		return nil, err
	}
	s.common = reduce.Common{Bases: append(adoptBases(options.Catalog, answer.Bases), s.inventory), HistoryBlocks: answer.HistoryBlocks, Origins: origins}
	policy := settings.Mode.Policy
	policy.Distant = c.roundTrip > localRoundTrip
	s.controller = adapt.NewController(settings.Profile, policy, settings.cores.Count())
	s.Encoder = reduce.NewEncoder(ctx, wireOf(s.session), s.common, s.spill, settings.cores, s.controller.Tuning(adapt.Bulk, 0))
	return s, nil
}

// run returns once the session has ended.
func (s *stream) run() error {
	if err := s.inventory.Load(s.session.Lane(link.Bulk)); err != nil {
		return err
	}
	s.ready.set()
	return s.Run()
}

// close is for when run has returned, and nobody writes.
func (s *stream) close() {
	closeBases(s.common.Bases)
	s.spill.Close()
}

// sharedBases leaves out the peer's cache.
func (s *stream) sharedBases() []reduce.Base {
	return slices.Clip(s.common.Bases[:len(s.common.Bases)-1])
}

// tune gives the controller a sample, and the encoder its answer.
func (s *stream) tune(stage adapt.Stage, slack time.Duration) control.Moment {
	stats := s.Stats()
	delivered, busy := s.session.BulkUsage()
	coresBusy, _ := s.Load()
	s.controller.Observe(adapt.Sample{
		Elapsed: time.Since(s.began), Work: stats.Modes, Delivered: delivered, LinkBusy: busy, IdleCPU: idleCPU(), Backlogged: coresBusy,
	})
	tuning, estimate := s.controller.Tuning(stage, slack), s.controller.Estimate()
	s.Tune(tuning)
	return control.Moment{
		Mode: tuning.Mode.String(), InputBytes: stats.Input, SentBytes: delivered, LinkBusySeconds: busy.Seconds(),
		Bandwidth: 8 * estimate.Bandwidth, Cores: estimate.Cores, P: estimate.P, R: estimate.R,
	}
}

// idleCPU returns how long the CPUs that this process may run on have been idle.
func idleCPU() (idle time.Duration) {
	const tick = 10 * time.Millisecond // USER_HZ is 100 wherever libvirt runs
	var allowed unix.CPUSet
	stat, _ := os.ReadFile("/proc/stat") // without these, each compressor counts what it gets
	_ = unix.SchedGetaffinity(0, &allowed)
	for line := range strings.Lines(string(stat)) {
		var cpu, user, nice, system, idleTicks, waiting int
		if _, err := fmt.Sscanf(line, "cpu%d %d %d %d %d %d", &cpu, &user, &nice, &system, &idleTicks, &waiting); err == nil && line[3] != ' ' && allowed.IsSet(cpu) {
			idle += time.Duration(idleTicks+waiting) * tick
		}
	}
	return idle
}
