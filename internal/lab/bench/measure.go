package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/procfs"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// A result is one migration, as seen from outside.
type result struct {
	Time     time.Duration `json:"time"`
	Downtime time.Duration `json:"downtime"`
	Bytes    int64         `json:"bytes"`
	// Busy is the share of the time from the first data to the last that the link was sending.
	Busy float64 `json:"busy"`
	// CPU is the whole machine's: both hosts, the guest and the link.
	CPU time.Duration `json:"cpu"`
	// PeakMemory is the larger daemon's.
	PeakMemory int64 `json:"peak_memory"`
	// LastChanges is what Handoff reduced after the guest stopped.
	LastChanges int64             `json:"last_changes,omitempty"`
	Estimate    *control.Estimate `json:"estimate,omitempty"`
	// Capped means that it was aborted, so Time and Bytes are lower bounds.
	Capped bool `json:"capped,omitempty"`
}

func (r result) columns() string {
	if r.Capped {
		return fmt.Sprintf("over %.0f s\tdid not finish\tover %.1f MB", r.Time.Seconds(), float64(r.Bytes)/1e6)
	}
	return fmt.Sprintf("%.1f s\t%.2f s\t%.1f MB", r.Time.Seconds(), r.Downtime.Seconds(), float64(r.Bytes)/1e6)
}

func (b *bench) linkBytes() int64 {
	bytes, err := b.Link.Bytes()
	b.must(err)
	return bytes
}

func viaHandoff(g *lab.Guest, to *lab.Host, flags ...string) []string {
	return slices.Concat([]string{"migrate"}, flags, []string{g.Name, to.HandoffURI()})
}

func viaStock(g *lab.Guest, to *lab.Host, flags ...string) []string {
	return slices.Concat([]string{"migrate"}, flags, []string{g.Name, to.StockURI(), "tcp://" + to.Address})
}

func (b *bench) machineCPU() time.Duration {
	proc, err := procfs.NewDefaultFS()
	b.must(err)
	stat, err := proc.Stat()
	b.must(err)
	cpu := stat.CPUTotal
	return time.Duration((cpu.User + cpu.Nice + cpu.System + cpu.IRQ + cpu.SoftIRQ) * float64(time.Second))
}

func (b *bench) peakMemory() (peak int64) {
	for _, h := range b.Hosts() {
		kib, err := strconv.ParseInt(b.sh(h, `awk '/VmHWM/ {print $2}' "/proc/$(cat /run/handoff.lab-pid)/status"`), 10, 64)
		b.must(err)
		peak = max(peak, kib<<10)
	}
	return peak
}

func (b *bench) checkMemoryBound(peak int64) {
	bound, err := b.MemoryBound()
	b.must(err)
	if peak > bound {
		b.must(fmt.Errorf("a daemon took %d MiB, and guarantee 8 allows %d", peak>>20, bound>>20))
	}
}

func (b *bench) measure(g *lab.Guest, from *lab.Host, virsh []string, limit time.Duration, progress func(result)) result {
	abort := func() {
		if _, err := from.Virsh("domjobabort", g.Name); err != nil { // as in post-copy
			_, _ = from.Virsh("destroy", g.Name) // unless it has just ended
		}
	}
	return b.observe(g, from, limit, progress, abort, func() error {
		_, err := from.Virsh(virsh...)
		return err
	})
}

// observe runs move for at most limit, and then has the guest check itself. Each
// second it calls progress, if that is not nil.
func (b *bench) observe(g *lab.Guest, from *lab.Host, limit time.Duration, progress func(result), abort func(), move func() error) (r result) {
	g.TakeMoves()
	b.Link.TakeUsage(from)
	bytes, cpu, began, done := b.linkBytes(), b.machineCPU(), time.Now(), make(chan error, 1)
	sample := func() { r.Time, r.Bytes, r.CPU = time.Since(began), b.linkBytes()-bytes, b.machineCPU()-cpu }
	go func() { done <- move() }()
	for tick := time.Tick(time.Second); ; {
		select {
		case err := <-done:
			sample()
			b.must(err)
			r.Busy, r.PeakMemory = b.Link.TakeUsage(from).BusyShare(), b.peakMemory()
			b.checkMemoryBound(r.PeakMemory)
			b.must(g.Verify(b.Other(from)))
			moves := g.TakeMoves()
			if len(moves) != 1 {
				b.must(errors.New("the guest ran on both hosts at once"))
			}
			r.Downtime = moves[0].Downtime
			return r
		case <-tick:
			sample()
			if progress != nil {
				progress(r)
			}
			if r.Time >= limit {
				r.Capped, r.Busy = true, b.Link.TakeUsage(from).BusyShare()
				abort()
				if <-done == nil {
					fmt.Fprintln(os.Stderr, "it ended just as it was aborted")
				}
				return r
			}
		}
	}
}
