// Command bench measures Handoff in the lab, beside what people would use instead.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/lab"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	root := &cobra.Command{Use: "bench", SilenceUsage: true}
	root.AddCommand(
		inLab("demo", "Hand a guest over a slow link, beside stock libvirt", demo),
		inLab("demo-replica", "Lose a guest's host, start the guest from its replica, and bring it home", demoReplica),
		inLab("bytes", "Count the self-checking guest's bytes, with a base and without", countBytes),
		inLab("disk", "Measure a tracked disk beside a plain file, from inside guests", measureDisk),
		inLab("reducer", "Measure the reducer alone, on one core and on two", measureReducer),
		casesCommand("sizes", "Measure large guests on an unlimited link", sizeCases),
		casesCommand("growth", "Measure how time and memory grow with the data", growthCases),
		inLab("settings", "Measure what a guest's own settings spare", measureGuestSettings),
		inLab("aged", "Move a guest that has run, updated and deleted, with --trim and without", measureAged),
		inLab("tether", "Measure a client's pauses while its guest moves, and what the tether costs", measureTether),
		linksCommand(), progressCommand(), replicasCommand(), promotionCommand(),
		overlayCommand(), unpreparedCommand(), shapedCommand(), tracesCommand(), suiteCommand(), captureCommand(),
	)
	err := root.ExecuteContext(ctx)
	stop()
	if err != nil {
		os.Exit(1)
	}
}

func inLab(name, short string, run func(*bench)) *cobra.Command {
	return &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		return withBench(cmd.Context(), lab.Options{}, run)
	}}
}

// A bench is a paired lab. Its helpers end the run at the first error, like a script.
type bench struct {
	*lab.Lab
	ctx context.Context

	baseMemory string
	records    string // where to keep them, or ""
	// Of the trial under way: its link, and what a plain handoff of its guest sent on that.
	shape     lab.Shape
	coldBytes int64
	snapshots map[string]snapshot
}

type failure struct{ error }

func withBench(ctx context.Context, options lab.Options, run func(*bench)) (err error) {
	dir, err := os.MkdirTemp("", "handoff-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	options.Binary = os.Getenv("HANDOFF_BINARY")
	if options.Binary == "" {
		options.Binary = filepath.Join(dir, "handoff")
		if err := lab.Build(options.Binary); err != nil {
			return err
		}
	}
	l, err := lab.Start(options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	b := &bench{Lab: l, ctx: ctx, snapshots: map[string]snapshot{}}
	return b.try(func() {
		b.must(errors.Join(lab.Favour(), l.Pair()))
		run(b)
	})
}

// try returns the error that ended do, and shows the hosts' logs of it.
func (b *bench) try(do func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.error
			if b.ctx.Err() == nil {
				fmt.Fprintln(os.Stderr, err, "\n", b.A.Logs(), b.B.Logs())
			}
		default:
			panic(r)
		}
	}()
	do()
	return nil
}

func (b *bench) must(err error) {
	if err = errors.Join(err, b.ctx.Err()); err != nil {
		panic(failure{err})
	}
}

func (b *bench) sh(h *lab.Host, script string, args ...string) string {
	out, err := h.Run("sh", append([]string{"-ec", script, "sh"}, args...)...)
	b.must(err)
	return out
}

// number returns what a script prints on A.
func (b *bench) number(script string, args ...string) int64 {
	number, err := strconv.ParseInt(b.sh(b.A, script, args...), 10, 64)
	b.must(err)
	return number
}

// wait is a sleep that an interruption ends.
func (b *bench) wait(duration time.Duration) {
	select {
	case <-time.After(duration):
	case <-b.ctx.Done():
		b.must(b.ctx.Err())
	}
}

func (b *bench) newGuest(spec lab.Spec) *lab.Guest {
	g, err := b.NewGuest(spec)
	b.must(err)
	return g
}
