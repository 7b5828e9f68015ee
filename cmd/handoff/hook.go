package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"handoff/hook"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/migrate"
	"handoff/storage"
)

func hookCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "hook DOMAIN OPERATION PHASE EXTRA",
		Short:  "Answer a call of libvirt's hook",
		Hidden: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			call, concerns := hook.Parse(args, cmd.InOrStdin())
			// A user's own libvirt runs hooks too. Its guests are not ours, and it can read none of our records.
			if !concerns || os.Geteuid() != 0 {
				return nil
			}
			return answerHook(cmd.Context(), call)
		},
	}
}

func answerHook(ctx context.Context, call control.HookCall) error {
	guests := ownership.Store(config.StateDir)
	if call.IsIncoming {
		return guests.NoteReturning(call.UUID)
	}
	if i := slices.IndexFunc(call.Disks, storage.IsOfReplica); i >= 0 && call.Starting {
		return fmt.Errorf("%s is a file of a replica, which a guest must not write to; "+
			"copy it out with `qemu-img convert`", call.Disks[i])
	}
	if call.IsInflated {
		if err := guests.NoteInflated(call.UUID, call.Name); err != nil {
			warnInSyslog(fmt.Sprintf("domain %s starts without the memory that a trim has taken: %v", call.UUID, err))
		}
	}
	isInDoubt := call.Starting && migrate.IsInDoubt(config.StateDir, call.UUID)
	isTracked := tracker().Tracks(call.UUID) || len(tracker().Paths(call.UUID)) > 0
	if !isInDoubt && !isTracked {
		return nil
	}
	err := daemonClient().Hook(call)
	if !errors.Is(err, control.ErrNoDaemon) && !errors.Is(err, control.ErrDenied) {
		return err
	}
	if isInDoubt {
		if refusal := admitWithoutDaemon(ctx, call.UUID); refusal != nil {
			// This may be the arriving copy itself, which only the daemon could have told.
			return fmt.Errorf("%w (%w)", refusal, err)
		}
	}
	if !isTracked {
		return nil
	}
	return releaseWithoutDaemon(call, err)
}

func admitWithoutDaemon(ctx context.Context, uuid string) error {
	record, _ := ownership.Store(config.StateDir).Load(uuid) // If this fails, CheckStart does too.
	if err := cmp.Or(migrate.CheckStart(config.StateDir, uuid), record.CheckFence()); err != nil {
		return err
	}
	settings, err := config.Load(config.Dir)
	if err != nil && record.Departure == nil {
		warnInSyslog(fmt.Sprintf("domain %s starts although its replica's host cannot be asked: %v", uuid, err))
		return nil
	} else if err != nil {
		return fmt.Errorf("this guest has moved, and its new host cannot be asked: %w", err)
	}
	useDaemonsLinks(ctx, settings)
	return migrate.AdmitStart(ctx, config.StateDir, settings, uuid)
}

// releaseWithoutDaemon lets a guest start on its plain files.
func releaseWithoutDaemon(call control.HookCall, unreachable error) error {
	if err := tracker().Release(call.UUID); err != nil {
		return err
	}
	if call.Starting {
		warnInSyslog(fmt.Sprintf("domain %s starts untracked: %v", call.UUID, unreachable))
	}
	return nil
}
