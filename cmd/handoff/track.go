package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"handoff/hook"
	"handoff/internal/virt"
	"handoff/storage"
)

func trackCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "track DOMAIN",
		Short: "Track a domain's disks from its next start, so that it can move with --tunnelled",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := os.Stat(hook.Path); err != nil {
				return errors.New("the libvirt hook is not installed; run `handoff init`")
			}
			return withDomain(args[0], func(_ *virt.Conn, domain virt.Domain) error {
				lock, err := lockGuest(cmd.Context(), domain.UUID())
				if err != nil {
					return err
				}
				defer lock.Release()
				if err := tracker().Track(storage.TrackedDomain{UUID: domain.UUID(), Name: domain.Name()}); err != nil {
					return err
				}
				fmt.Fprintf(cmd.OutOrStdout(), "Domain %q is tracked from its next start.\n", domain.Name())
				return nil
			})
		},
	}
}

func untrackCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "untrack DOMAIN",
		Short: "Leave a domain's disks as plain files from its next start",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			untrack := func(uuid string) error {
				lock, err := lockGuest(cmd.Context(), uuid)
				if err != nil {
					return err
				}
				defer lock.Release()
				if err := tracker().Untrack(uuid); err != nil {
					return err
				}
				fmt.Fprintf(cmd.OutOrStdout(), "Domain %q is not tracked from its next start.\n", args[0])
				return nil
			}
			err := withDomain(args[0], func(_ *virt.Conn, domain virt.Domain) error { return untrack(domain.UUID()) })
			if err == nil {
				return nil
			}
			// The mark outlives a domain that has moved away.
			marks, _ := tracker().Domains()
			for _, mark := range marks {
				if mark.Name == args[0] || mark.UUID == args[0] {
					return untrack(mark.UUID)
				}
			}
			return err
		},
	}
}
