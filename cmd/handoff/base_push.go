package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/configfile"
	"handoff/internal/control"
)

func basePushCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "push NAME PEER",
		Short: "Give a base to a peer",
		Long: "Give a base to a peer, reduced against the bases that both have. " +
			"If it is interrupted, run it again: it goes on from where it was.",
		Args: cobra.ExactArgs(2),
	}
	jobs := newJobFlags(cmd, control.PushKind)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := jobs.parse(); err != nil {
			return err
		}
		if err := configfile.CheckName(args[0]); err != nil {
			return err
		}
		base, err := findBase(args[0])
		if err != nil {
			return err
		}
		client, err := newPeerClient(cmd, args[1])
		if err != nil {
			return err
		}
		push := jobs.newBatch(client)
		push.add(base.Name, "")
		return sendAhead(push, func(job control.Job) string { return fmt.Sprintf("Peer %s has base %s", job.Peer, job.Name) })
	}
	return cmd
}
