package main

import (
	"errors"

	"github.com/spf13/cobra"

	"handoff/hook"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/migrate"
)

func hookCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "hook DOMAIN OPERATION PHASE EXTRA",
		Short:  "Answer a call of libvirt's hook",
		Hidden: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			call, concerns := hook.Parse(args, cmd.InOrStdin())
			if !concerns {
				return nil
			}
			unsettled := migrate.CheckStart(config.StateDir, call.UUID)
			if unsettled == nil && !tracker().Tracks(call.UUID) && len(tracker().Paths(call.UUID)) == 0 {
				return nil
			}
			err := daemonClient().Hook(call)
			if !errors.Is(err, control.ErrNoDaemon) {
				return err
			}
			// Without the daemon a guest starts on its plain files.
			if call.Starting && unsettled != nil {
				return unsettled
			}
			return tracker().Release(call.UUID)
		},
	}
}
