package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"handoff/internal/control"
)

func replicaSyncCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "sync DOMAIN",
		Short: "Make a recovery point now, and return once the peer has it",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			before, err := replicaJob(args[0])
			if err != nil {
				return err
			}
			job, err := awaitRound(cmd, args[0], false)
			if err != nil {
				return err
			}
			// That includes a round which was under way, such as the first copy.
			row(cmd.OutOrStdout(), fmt.Sprintf("%s has domain %q as of %s: sent %s.",
				job.Peer, job.Name, clock(job.Receipt.Point), size(job.SentBytes-before.SentBytes)))
			if job.Receipt.Warning != "" {
				row(cmd.ErrOrStderr(), "handoff: "+job.Receipt.Warning)
			}
			return nil
		},
	}
}

func replicaVerifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify DOMAIN",
		Short: "Compare all of a replica with the guest's disks, and mend it",
		Long: `Compare all of a replica with the guest's disks, and mend it.

Both hosts read all of their copy, and about 22 bytes for each MiB cross the link.
It exits 1 if the replica differed where the guest had not written.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			job, err := awaitRound(cmd, args[0], true)
			if err != nil {
				return err
			}
			if mended := job.Receipt.MendedBytes; mended > 0 {
				return fmt.Errorf("the replica differed in up to %s that the guest had not written. Its newest point is "+
					"right now, but the older ones may not be; check the storage of both hosts", size(mended))
			}
			if unjudged := job.Receipt.UnjudgedBytes; unjudged > 0 {
				row(cmd.ErrOrStderr(), fmt.Sprintf("handoff: up to %s differed. There was no record of the guest's writes, "+
					"so it is not known whether those explain it.", size(unjudged)))
			}
			row(cmd.OutOrStdout(), fmt.Sprintf("The replica on %s equals the disks of domain %q as of %s.",
				job.Peer, job.Name, clock(job.Receipt.Point)))
			return nil
		},
	}
}

// awaitRound returns the job once a round has ended that began after this call.
func awaitRound(cmd *cobra.Command, key string, verifies bool) (control.Job, error) {
	const pause = 100 * time.Millisecond
	screen := display{out: cmd.ErrOrStderr()}
	width, _, _ := term.GetSize(int(os.Stderr.Fd())) // The width is 0 when the output is not a terminal.
	defer screen.show(nil, width)
	// earlier counts the rounds that are too old. It is -1 until a round has been asked for.
	earlier := -1
	for {
		job, err := replicaJob(key)
		switch {
		case err != nil:
			return job, err
		case job.State == control.JobPaused:
			return job, fmt.Errorf("the replica is paused; `handoff replica resume %s` goes on with it", key)
		case earlier >= 0 && job.Tries > earlier && job.State == control.JobWaiting && job.Problem != "":
			return job, fmt.Errorf("the round has failed, and the daemon will try again: %s", job.Problem)
		case earlier >= 0 && job.Receipt != nil && job.Receipt.Try > earlier && (job.Receipt.IsVerified || !verifies):
			return job, nil
		case earlier < 0 || job.State == control.JobWaiting:
			if err := daemonClient().ChangeJob(control.JobChange{Key: job.ID, Resumes: true, Verifies: verifies}); err != nil {
				return job, err
			}
			if earlier < 0 {
				earlier = job.Tries
			}
		case width > 0:
			screen.show([]string{describeJob(job, true)}, width)
		}
		select {
		case <-time.After(pause):
		case <-cmd.Context().Done():
			return job, errors.New("the command was interrupted, and the round goes on")
		}
	}
}
