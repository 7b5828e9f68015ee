package main

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"handoff/internal/lab"
)

// A sample is in seconds. The CPU is that of all processes on each host.
type sample struct {
	time, downtime, sourceCPU, destinationCPU float64
	// daemonMiB is the larger daemon's peak.
	daemonMiB float64
}

// perGiB gives the CPU for each GiB of so much data, which is the figure that carries over to other hosts.
func (s sample) perGiB(data int64) sample {
	s.sourceCPU *= gib / float64(data)
	s.destinationCPU *= gib / float64(data)
	return s
}

func (s sample) withoutCPU() sample {
	s.sourceCPU, s.destinationCPU = 0, 0
	return s
}

type sizeTable struct {
	runs    int
	rows    []string
	samples map[string][]sample
}

func (t *sizeTable) add(row string, s sample) {
	if t.samples[row] == nil {
		t.rows = append(t.rows, row)
	}
	t.samples[row] = append(t.samples[row], s)
	fmt.Fprintf(os.Stderr, "%s: %.2f\n", row, s)
}

func (t *sizeTable) print() error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "median (range)\ttime, s\tdowntime, s\tsource's CPU, s/GiB\tdestination's CPU, s/GiB\tdaemon, MiB")
	for _, row := range t.rows {
		column := func(digits int, of func(sample) float64) string {
			var values []float64
			for _, s := range t.samples[row] {
				values = append(values, of(s))
			}
			if slices.Max(values) == 0 {
				return "-"
			}
			return fmt.Sprintf("%.*f (%.*f to %.*f)", digits, median(values), digits, slices.Min(values), digits, slices.Max(values))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", row,
			column(1, func(s sample) float64 { return s.time }), column(2, func(s sample) float64 { return s.downtime }),
			column(1, func(s sample) float64 { return s.sourceCPU }), column(1, func(s sample) float64 { return s.destinationCPU }),
			column(0, func(s sample) float64 { return s.daemonMiB }))
	}
	return table.Flush()
}

// hostCPU counts processes that have ended too, through whoever reaped them.
func (b *bench) hostCPU(h *lab.Host) float64 {
	const ticksPerSecond = 100
	ticks, err := strconv.ParseFloat(b.sh(h, `cat /proc/[0-9]*/stat 2>/dev/null | sed 's/.*) //' | awk '{n += $12 + $13 + $14 + $15} END {print n}'`), 64)
	b.must(err)
	return ticks / ticksPerSecond
}

// timeMove runs virsh on A, and has nothing else look at the guest meanwhile.
func (b *bench) timeMove(virsh []string) sample {
	return b.timeWork(func() {
		_, err := b.A.Virsh(virsh...)
		b.must(err)
	})
}

func (b *bench) timeWork(work func()) sample {
	for _, h := range b.Hosts() {
		b.sh(h, `echo 5 >"/proc/$(cat /run/handoff.lab-pid)/clear_refs"`) // The peak starts afresh.
	}
	source, destination, began := b.hostCPU(b.A), b.hostCPU(b.B), time.Now()
	work()
	s := sample{time: time.Since(began).Seconds(), sourceCPU: b.hostCPU(b.A) - source, destinationCPU: b.hostCPU(b.B) - destination}
	peak := b.peakMemory()
	b.checkMemoryBound(peak)
	s.daemonMiB = float64(peak / mib)
	return s
}
