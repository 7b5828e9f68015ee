package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/migrate"
)

func forgetCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "forget HANDOFF|DOMAIN",
		Short: "Remove a guest's records, when its other host is gone for good",
		Long: `Remove a guest's records, when its other host is gone for good.

A handoff that waits only for the other host is settled without it. If its outcome
is in doubt, first decide that with "handoff resolve".

For a guest that has no such handoff, this host forgets where it went, and removes
any of its records that cannot be read. The guest can then start here, on the disks
that it has here. If another host still has it, it can run twice.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			err := daemonClient().Forget(control.ForgetCall{Key: args[0]})
			if errors.Is(err, control.ErrNoDaemon) {
				err = migrate.Forget(cmd.Context(), config.StateDir, args[0])
			}
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "It is forgotten. Make sure that only one host ever starts the guest.")
			return nil
		},
	}
}
