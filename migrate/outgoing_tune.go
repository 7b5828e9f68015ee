package migrate

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"handoff/adapt"
	"handoff/internal/control"
)

// tune runs the controller, and keeps a trace of it for the record.
func (o *outgoing) tune(controller *adapt.Controller) error {
	began := time.Now()
	return o.every(o.retune, func() error {
		stats := o.encoder.Stats()
		delivered, busy := o.channel.session.BulkUsage()
		coresBusy, _ := o.encoder.Load()
		controller.Observe(adapt.Sample{
			Elapsed: time.Since(began), Work: stats.Modes, Delivered: delivered, LinkBusy: busy, IdleCPU: idleCPU(), Backlogged: coresBusy,
		})
		tuning, estimate := controller.Tuning(o.stage()), controller.Estimate()
		o.encoder.Tune(tuning)
		o.bandwidth.Store(int64(estimate.Bandwidth))
		o.trace.add(control.Moment{
			Seconds: time.Since(o.departure.Started).Seconds(), Mode: tuning.Mode.String(),
			InputBytes: stats.Input, SentBytes: delivered, LinkBusySeconds: busy.Seconds(),
			Bandwidth: 8 * estimate.Bandwidth, Cores: estimate.Cores, P: estimate.P, R: estimate.R,
		})
		o.departure.update(func(s *control.Handoff) {
			s.InputBytes, s.SentBytes, s.Mode, s.Bandwidth = stats.Input, delivered, tuning.Mode.String(), 8*estimate.Bandwidth
		})
		return nil
	})
}

func (o *outgoing) stage() adapt.Stage {
	switch {
	case o.firstPassDone.isSet() || o.guestStopped.isSet():
		return adapt.Ending
	case o.memoryWaiting.isSet() && o.memoryPosition.Load() >= o.dataEnd.Load():
		return adapt.Nearing
	}
	return adapt.Bulk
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

// limitRate applies libvirt's limit to the link as well. QEMU applies it to its own
// stream, but knows nothing of tracked disks or of pages that are read ahead.
func (o *outgoing) limitRate() {
	limits := []int64{o.settings.Bandwidth.BytesPerSecond, o.askedSpeed}
	if speed, err := o.domain.SpeedLimit(); err == nil && speed != o.firstSpeed || o.askedSpeed == 0 {
		limits[1] = speed
	}
	limits = slices.DeleteFunc(limits, func(limit int64) bool { return limit <= 0 })
	o.channel.session.LimitBulk(slices.Min(append(limits, math.MaxInt64)))
}
