package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func warmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "warm " + selectionUsage,
		Short: "Copy a running guest to a peer's cache, so that a later handoff has little left to send",
		Long: `Copy a running guest to a peer's cache, so that a later handoff has little left to send.

The guest is not paused, and nothing is started or defined at the peer. Repeating
it sends what has changed. If the peer has no room for all of the guest, it gets
what fits, and the command fails. Of a guest that has a replica there, it gets only
the memory.

With --every it repeats, even after failures, until the guest leaves or stops. Once
the guest has been warm, refreshes are capped at 2 Mbit/s, unless --bandwidth is given.
With --detach or --retry, it waits for a guest that has stopped to start again.`,
	}
	selected, jobs := newSelection(cmd), newJobFlags(cmd, control.WarmKind)
	cmd.Flags().StringVar(&jobs.every, "every", "0", `how long to wait between refreshes, such as "5m"`)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := jobs.parse(); err != nil {
			return err
		}
		client, err := newPeerClient(cmd, selected.peer())
		if err != nil {
			return err
		}
		guests, err := selected.find(false)
		if err != nil {
			return err
		}
		if len(guests) == 0 {
			row(cmd.OutOrStdout(), "This host has no running guest to warm.")
			return nil
		}
		return sendAhead(jobs.forGuests(client, guests), func(job control.Job) string {
			return fmt.Sprintf("Domain %q is warm on %s", job.Name, job.Peer)
		})
	}
	return cmd
}

// sendAhead runs warmings or a push, and prints each success with a headline.
func sendAhead(b *batch, headline func(control.Job) string) error {
	if b.orders[0].IsDetached {
		return b.detach()
	}
	printed := map[string]int{}
	ended, err := b.run(func(job control.Job, _ bool) {
		if job.Successes > printed[job.ID] {
			printed[job.ID] = job.Successes
			printReceipt(b.cmd, headline(job), *job.Receipt)
		}
		switch failure := failureOf(b.cmd, job); {
		case job.State == control.JobDone && job.EverySeconds > 0:
			row(b.cmd.OutOrStdout(), fmt.Sprintf("Domain %q no longer runs here.", job.Name))
		case failure != nil && len(b.orders) > 1:
			row(b.cmd.ErrOrStderr(), fmt.Sprintf("handoff: %s: %s", job.Name, failure))
		}
	})
	var failures []error
	for _, job := range ended {
		if failure := failureOf(b.cmd, job); failure != nil {
			failures = append(failures, failure)
		}
	}
	if len(ended) > 1 && len(failures) > 0 {
		return errors.Join(err, fmt.Errorf("%d of %d guests are not warm", len(failures), len(ended)))
	}
	return errors.Join(append(failures, err)...)
}

// failureOf returns nil for a job that goes on. An interrupt is how a guest's refreshes are meant to end.
func failureOf(cmd *cobra.Command, job control.Job) error {
	isInterrupted := job.State == control.JobAborted && cmd.Context().Err() != nil
	switch {
	case !job.HasEnded() || job.State == control.JobDone || isInterrupted && job.Successes > 0:
		return nil
	case isInterrupted && job.Kind == control.WarmKind:
		return fmt.Errorf("domain %q has not been warmed: %s", job.Name, job.Problem)
	}
	return errors.New(job.Problem)
}

func printReceipt(cmd *cobra.Command, headline string, receipt control.Receipt) {
	row(cmd.OutOrStdout(), fmt.Sprintf("%s: sent %s for %s.", headline, size(receipt.SentBytes), size(receipt.InputBytes)))
	if receipt.Warning != "" {
		row(cmd.ErrOrStderr(), "handoff: "+receipt.Warning)
	}
}
