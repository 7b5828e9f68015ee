package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"handoff/internal/bandwidth"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/virt/domxml"
	"handoff/migrate"
	"handoff/storage"
)

// jobFlags are those of a command whose work is jobs.
type jobFlags struct {
	cmd                     *cobra.Command
	bandwidth, retry, every string
	atOnce                  uint16
	// order is what all of its jobs have in common. It is complete after parse.
	order control.JobOrder
}

func newJobFlags(cmd *cobra.Command, kind control.JobKind) *jobFlags {
	f := &jobFlags{cmd: cmd, every: "0", order: control.JobOrder{Kind: kind}}
	flags := cmd.Flags()
	flags.StringVar(&f.bandwidth, "bandwidth", "", `a cap, such as "5 Mbit/s", in place of the configuration's`)
	flags.StringVar(&f.retry, "retry", "0", `after a failure that may pass, keep trying for this long, such as "12h"`)
	flags.BoolVar(&f.order.IsDetached, "detach", false, "leave the work to the daemon, and return at once")
	return f
}

func (f *jobFlags) parse() (err error) {
	var retry, every config.Duration
	err = errors.Join(retry.UnmarshalText([]byte(f.retry)), every.UnmarshalText([]byte(f.every)))
	if err == nil && f.cmd.Flags().Changed("bandwidth") {
		f.order.Limit, err = parseLimit(f.bandwidth)
	}
	if err == nil && f.cmd.Flags().Changed("parallel") && f.atOnce == 0 {
		err = errors.New("--parallel must be at least 1")
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errUsage, err)
	}
	f.order.RetrySeconds, f.order.EverySeconds, f.order.AtOnce = retry.Seconds(), every.Seconds(), int(f.atOnce)
	return nil
}

// parseLimit returns bits a second.
func parseLimit(text string) (*float64, error) {
	var limit bandwidth.Rate
	err := limit.UnmarshalText([]byte(text))
	return new(8 * float64(limit.BytesPerSecond)), err
}

// A batch is the jobs of one command.
type batch struct {
	cmd    *cobra.Command
	client migrate.Courier
	common control.JobOrder
	orders []control.JobOrder
	// guests is empty for a push.
	guests []*domxml.Definition
}

func (f *jobFlags) newBatch(client migrate.Courier) *batch {
	common := f.order
	common.Batch = jobs.NewID()
	common.Peer, common.PeerKey = client.Peer, ownership.PeerNamed(client.Settings, client.Peer).Key
	return &batch{cmd: f.cmd, client: client, common: common, orders: []control.JobOrder{}}
}

func (f *jobFlags) forGuests(client migrate.Courier, guests []*domxml.Definition) *batch {
	b := f.newBatch(client)
	b.guests = guests
	for _, guest := range guests {
		b.add(guest.Name, guest.UUID)
	}
	return b
}

func (b *batch) add(name, uuid string) {
	order := b.common
	order.ID, order.Name, order.UUID = jobs.NewID(), name, uuid
	b.orders = append(b.orders, order)
}

func (b *batch) detach() error {
	if err := daemonClient().StartJobs(control.JobsCall{Orders: b.orders}); err != nil {
		return err
	}
	return show(b.cmd, b.orders, printOrders)
}

func printOrders(w io.Writer, orders []control.JobOrder) {
	if len(orders) == 0 {
		row(w, "There is nothing to do.")
		return
	}
	for _, order := range orders {
		row(w, fmt.Sprintf("Job %s: %s %q to %s.", order.ID, order.Kind, order.Name, order.Peer))
	}
	row(w, "`handoff status --watch` shows the progress, and `handoff history` the outcome.")
}

// run draws the jobs' progress on a terminal until all have ended. It calls changed, with the terminal clear, for a
// job that has had a success or has ended.
func (b *batch) run(changed func(job control.Job, othersGoOn bool)) ([]control.Job, error) {
	screen := display{out: b.cmd.ErrOrStderr()}
	draw := func(lines []string) {
		if width, _, _ := term.GetSize(int(os.Stderr.Fd())); width > 0 {
			screen.show(lines, width)
		}
	}
	defer draw(nil)
	seen, sizes := map[string]control.Job{}, sizesOf(b.guests)
	return b.client.RunJobs(b.cmd.Context(), b.orders, func(all []control.Job) {
		goesOn := slices.ContainsFunc(all, func(job control.Job) bool { return !job.HasEnded() })
		for _, job := range all {
			before := seen[job.ID]
			seen[job.ID] = job
			if job.Failures > before.Failures && job.State == control.JobWaiting {
				draw(nil)
				row(b.cmd.ErrOrStderr(), fmt.Sprintf("handoff: %s: %s", job.Name, describeWait(job)))
			}
			if job.Successes > before.Successes || job.HasEnded() && !before.HasEnded() {
				draw(nil)
				changed(job, goesOn)
			}
		}
		draw(describeBatch(all, sizes))
	})
}

// sizesOf returns, by UUID, each guest's memory and the data on its own disks. A lone guest needs no size.
func sizesOf(guests []*domxml.Definition) map[string]int64 {
	if len(guests) < 2 {
		return nil
	}
	sizes := map[string]int64{}
	for _, guest := range guests {
		sizes[guest.UUID] = guest.Memory
		for _, disk := range guest.Disks {
			if !disk.ReadOnly && disk.Path != "" {
				sizes[guest.UUID] += storage.DataIn(disk.Path)
			}
		}
	}
	return sizes
}
