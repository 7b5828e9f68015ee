package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"handoff/internal/app/replay"
	"handoff/internal/config"
	"handoff/internal/durable"
)

func profileCommand() *cobra.Command {
	var disk, memory, baseName, output string
	var sampleMiB uint16
	cmd := &cobra.Command{
		Use:   "profile [--base NAME] [--disk IMG] [--memory SAVE_FILE]",
		Short: "Measure every mode on a guest of your own, so that the daemon chooses modes better",
		Long: `Measure every mode on a guest of your own, so that the daemon chooses modes better.

It takes a few minutes. The built-in table is scaled to each handoff as it runs, so
this helps only with unusual guests or CPUs. Remove the file that it writes to go back
to the built-in table.`,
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
