package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"handoff/internal/app/replay"
	"handoff/internal/config"
	"handoff/internal/durable"
	"handoff/storage"
)

func profileCommand() *cobra.Command {
	var disk, memory, baseName, output string
	var sampleMiB uint16
	cmd := &cobra.Command{
		Use:   "profile [--base NAME] [--disk IMG] [--memory SAVE_FILE]",
		Short: "Measure every mode on a guest of your own, for the daemon to choose by",
		Long: `Measure every mode on a guest of your own, for the daemon to choose by.

It takes a few minutes. The built-in table is scaled to each handoff as it runs, so
this pays only for unusual guests or CPUs. Remove the file to go back.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if disk == "" && memory == "" || sampleMiB == 0 {
				return fmt.Errorf("%w: give --disk, --memory or both, and a sample of 1 MiB or more", errUsage)
			}
			base, err := findBase(baseName)
			if err != nil {
				return err
			}
			guest, err := replay.Open(disk, memory, base, os.TempDir())
			if err != nil {
				return err
			}
			defer guest.Close()
			profile, err := guest.Profile(cmd.Context(), int(sampleMiB)<<20, cmd.OutOrStdout())
			if err != nil {
				return err
			}
			if err := durable.WriteFile(output, profile.Encode(), 0o644); err != nil {
				return err
			}
			return tellDaemon()
		},
	}
	cmd.Flags().StringVar(&disk, "disk", "", "the guest's raw or qcow2 image")
	cmd.Flags().StringVar(&memory, "memory", "", "a file that virsh save wrote")
	cmd.Flags().StringVar(&baseName, "base", "", "the base that the guest would be sent against")
	cmd.Flags().StringVarP(&output, "output", "o", config.ProfilePath(config.Dir), "where to write the table")
	cmd.Flags().Uint16Var(&sampleMiB, "sample", 4, "the least `MiB` of new blocks to try each mode on")
	return cmd
}

// findBase returns nil for no name.
func findBase(name string) (*storage.Base, error) {
	if name == "" {
		return nil, nil
	}
	bases, err := catalog().Bases()
	if i := slices.IndexFunc(bases, func(b storage.Base) bool { return b.Name == name }); i >= 0 {
		return &bases[i], nil
	}
	return nil, cmp.Or(err, fmt.Errorf("there is no base %s; `handoff base list` shows those there are", name))
}
