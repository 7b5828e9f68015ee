package main

import (
	"errors"
	"fmt"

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
			if errors.Is(err, control.ErrNoDaemon) || errors.Is(err, control.ErrDenied) {
				return hookWithoutDaemon(call, unsettled, err)
			}
			return err
		},
	}
}

// hookWithoutDaemon lets a guest start on its plain files, unless it may be running elsewhere.
func hookWithoutDaemon(call control.HookCall, unsettled, unreachable error) error {
	if call.Starting && unsettled != nil {
		// This may be the arriving copy itself, which only the daemon could have told.
		return fmt.Errorf("%w (%w)", unsettled, unreachable)
	}
	if err := tracker().Release(call.UUID); err != nil {
		return err
	}
	if call.Starting {
		warnInSyslog(fmt.Sprintf("domain %s starts untracked: %v", call.UUID, unreachable))
	}
	return nil
}
