package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// A trial is one contender moving one workload under some conditions.
type trial struct {
	workload  string
	setting   setting
	contender contender
}

func (t trial) key() string { return t.setting.name + " | " + t.workload + " | " + t.contender.name }

// A setting is the link, and what changes during the migration.
type setting struct {
	name  string
	shape lab.Shape
	// changes are made so many seconds in.
	changes map[int]func(*bench)
	// limit is for a link on which a trial needs longer than usual.
	limit time.Duration
}

func link(mbit int) setting {
	return setting{name: fmt.Sprintf("%d Mbit/s", mbit), shape: lab.Shape{Rate: mbit * lab.Mbit, RTT: wan.RTT}}
}

func reshape(mbit int) func(*bench) {
	return func(b *bench) { b.must(b.Link.Reshape(link(mbit).shape)) }
}

var (
	lossy     = setting{name: "10 Mbit/s, 150 ms, 0.5% loss", shape: lab.Shape{Rate: 10 * lab.Mbit, RTT: 150 * time.Millisecond, Loss: 0.005}}
	gigabit   = setting{name: "1 Gbit/s, 1 ms", shape: lab.Shape{Rate: 1000 * lab.Mbit, RTT: time.Millisecond}}
	nearLine  = setting{name: "300 Mbit/s, 1 ms", shape: lab.Shape{Rate: 300 * lab.Mbit, RTT: time.Millisecond}}
	unlimited = setting{name: "no limit"}
	// Two cores are to this link as sixteen are to one of 10 Mbit/s.
	slowest = setting{name: "1.25 Mbit/s", shape: lab.Shape{Rate: 10 * lab.Mbit / 8, RTT: wan.RTT}, limit: 40 * time.Minute}
	varying = setting{name: "5 to 35 to 5 Mbit/s", shape: link(5).shape, changes: map[int]func(*bench){15: reshape(35), 22: reshape(5)}}
	robbed  = setting{name: "25 Mbit/s, a core taken at 8 s", shape: link(25).shape, changes: map[int]func(*bench){8: func(b *bench) {
		b.sh(b.A, `taskset -a -p -c 0 "$(cat /run/handoff.lab-pid)"`)
	}}}
)

// rivalModes are those that the profile puts near the best on some link here.
var rivalModes = []string{"similar+zstd-2", "similar+zstd-3", "similar+lzma-1", "similar+lzma-2", "similar+lzma-4", "similar+lzma-5"}

// pinnedModes are the best few on each link.
var pinnedModes = map[string][]string{
	slowest.name:   {"similar+lzma-7", strongestMode},
	link(10).name:  {"similar+lzma-5", "similar+lzma-7"},
	link(25).name:  {"similar+zstd-3", "similar+lzma-1", "similar+lzma-2"},
	link(100).name: {"zstd-1", "zstd-2", "similar+zstd-2"},
	nearLine.name:  {"zstd-1", "zstd-2"},
	gigabit.name:   {"s2", "zstd-1"},
	unlimited.name: {"none", "s2"},
}

func pinnedTo(mode string) contender {
	return ours("pinned to "+mode, fmt.Sprintf("mode = %q", mode), copyIncremental)
}

// plan lists the trials. Handoff comes first in each group, as it sets the others' caps.
func plan(full bool) (trials []trial) {
	add := func(workload string, s setting, contenders ...contender) {
		for _, c := range contenders {
			if t := (trial{workload, s, c}); !slices.ContainsFunc(trials, func(other trial) bool { return other.key() == t.key() }) {
				trials = append(trials, t)
			}
		}
	}
	for _, workload := range append([]string{idle}, workloads...) {
		add(workload, link(10), handoff, lastRelease)
	}
	for _, workload := range workloads {
		add(workload, link(10), paper)
	}
	add("compute", link(10), stock, stockMultifd, suspendAndCopy)
	add("recogniser", link(10), afterWarm, wayBackWithMemory, afterEstimate, withoutBaseMemory)
	for _, workload := range workloads {
		add(workload, gigabit, handoff, stockTLS)
	}
	add(idle, link(10), afterWarm)
	add(idle, gigabit, handoff, stock)
	add("recogniser", link(5), handoff)
	add("recogniser", lossy, handoff)
	besidePinned := func(s setting) {
		add("recogniser", s, handoff)
		for _, mode := range pinnedModes[s.name] {
			add("recogniser", s, pinnedTo(mode))
		}
	}
	for _, s := range []setting{link(10), link(25), link(100), nearLine, gigabit, unlimited} {
		besidePinned(s)
	}
	if !full {
		return trials
	}
	for _, workload := range workloads {
		add(workload, slowest, handoff, paper, pinnedTo(strongestMode))
	}
	besidePinned(slowest)
	for _, workload := range workloads {
		add(workload, link(10), stock, stockMultifd, stockXBZRLE, stockPostCopy, suspendAndCopy, withoutBaseMemory)
		add(workload, link(10), afterWarm, wayBack, wayBackWithMemory, afterFailure, afterEstimate)
		add(workload, gigabit, handoff, stockTLS, stockMultifd)
	}
	add("recogniser", link(10), serial, withoutLevelling, wholeDisk, wholeDiskWithoutLevelling)
	for _, s := range []setting{varying, robbed} {
		add("recogniser", s, handoff)
	}
	for _, s := range []setting{link(10), varying, robbed} {
		for _, mode := range rivalModes {
			add("recogniser", s, pinnedTo(mode))
		}
	}
	return trials
}

func suiteCommand() *cobra.Command {
	var full bool
	var runs int
	var only, repeat, path, chart, records string
	var overlays []string
	cmd := &cobra.Command{
		Use:   "suite",
		Short: "Move Debian guests with Handoff and with its rivals",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			filter, err := regexp.Compile(only)
			if err != nil {
				return err
			}
			repeated, err := regexp.Compile(repeat)
			if err != nil {
				return err
			}
			trials := slices.DeleteFunc(plan(full), func(t trial) bool { return !filter.MatchString(t.key()) })
			results, err := openResults(path)
			if err != nil {
				return err
			}
			if records != "" {
				if err := os.MkdirAll(records, 0o755); err != nil {
					return err
				}
			}
			var failures []error
			err = withBench(cmd.Context(), newerHosts(), func(b *bench) {
				b.records = records
				for run := range runs {
					for _, t := range trials {
						if len(results.byKey[t.key()]) <= run && (run == 0 || repeated.MatchString(t.key())) {
							failures = append(failures, b.attempt(t, results))
						}
					}
				}
				b.measureOverlays(overlays)
			})
			err = errors.Join(append(failures, err)...)
			results.print(os.Stdout, trials)
			if chart != "" {
				err = cmp.Or(err, os.WriteFile(chart, results.chart(trials), 0o644))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&full, "full", false, "run every trial")
	cmd.Flags().IntVar(&runs, "runs", 1, "how often to run each trial")
	cmd.Flags().StringVar(&only, "only", "", `a regular expression for "LINK | WORKLOAD | CONTENDER"`)
	cmd.Flags().StringVar(&repeat, "repeat", "", "such an expression for the trials that are run more than once")
	cmd.Flags().StringVar(&path, "results", "", "a file to keep results in; what it holds is not run again")
	cmd.Flags().StringVar(&records, "records", "", "a directory to keep each handoff's record and logs in")
	cmd.Flags().StringSliceVar(&overlays, "overlays", nil, "workloads to make overlays of afterwards")
	cmd.Flags().StringVar(&chart, "chart", "", "an SVG file to draw the times at 10 Mbit/s in")
	return cmd
}

// attempt keeps one trial's failure from costing all the others.
func (b *bench) attempt(t trial, results *results) error {
	b.must(nil) // an interruption does end them all
	if err := b.try(func() {
		b.shape, b.coldBytes = t.setting.shape, int64(results.ours(t, func(r result) float64 { return float64(r.Bytes) }))
		b.must(results.add(t.key(), b.run(t, results.capFor(t))))
	}); err != nil {
		return fmt.Errorf("%s: %w", t.key(), err)
	}
	return nil
}

// A daemon looks over its indexes as it starts.
const daemonSettles = 2 * time.Second

func (b *bench) run(t trial, limit time.Duration) result {
	s := b.prepare(t.workload)
	// A guest's work comes in cycles, so every contender must begin equally long after the restore.
	daemon := b.daemonFor(t.contender)
	defer b.discard()
	b.restore(s)
	// Fresh daemons, so that their peak memory is this trial's.
	for _, h := range b.Hosts() {
		b.must(h.Stop("handoff", syscall.SIGTERM))
		b.sh(h, `echo "$1" >/etc/handoff/handoff.toml; handoff cache drop --all`, t.contender.settings)
		b.must(h.StartDaemonFrom(daemon))
	}
	time.Sleep(daemonSettles)
	b.must(b.Link.Reshape(t.setting.shape))
	r := t.contender.move(b, s, limit, func(sofar result) {
		if change := t.setting.changes[int(sofar.Time.Seconds())]; change != nil {
			change(b)
		}
	})
	if !r.Capped && t.workload != idle {
		b.ask(s.Guest, b.B, ". /workload; check")
	}
	fmt.Fprintln(os.Stderr, t.key(), "|", strings.ReplaceAll(r.columns(), "\t", ", "), fmt.Sprintf("| link %.0f%% busy", 100*r.Busy))
	if t.contender.isOurs {
		var record control.Record
		text := []byte(b.sh(b.A, `handoff report --json`))
		b.must(json.Unmarshal(text, &record))
		r.LastChanges = record.LastChanges
		if b.records != "" {
			path := filepath.Join(b.records, strings.ReplaceAll(t.key(), "/", "p"))
			b.must(errors.Join(os.WriteFile(path+".json", text, 0o644), os.WriteFile(path+".log", []byte(b.A.Logs()+b.B.Logs()), 0o644)))
		}
	}
	return r
}
