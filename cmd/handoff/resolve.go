package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func resolveCommand() *cobra.Command {
	var keep string
	cmd := &cobra.Command{
		Use:   "resolve HANDOFF|DOMAIN --keep source|destination",
		Short: "Decide a handoff whose outcome is unknown",
		Long: `Decide a handoff whose outcome is unknown.

The hosts settle this by themselves as soon as they can reach each other. Decide
only if they cannot, and first look at the other host by other means:

  --keep source        if the guest runs at the source, or has run there since
  --keep destination   if it has not, and now never will

A wrong decision can lose the guest's latest writes, or run it twice.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if keep == "" {
				return fmt.Errorf("%w: say which copy to keep, with --keep source or --keep destination", errUsage)
			}
			if err := daemonClient().Resolve(control.Resolution{Handoff: args[0], Keep: keep}); err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "This host keeps the %s's copy. "+
				"Make sure that the other copy does not run, and is never started.\n", keep)
			return nil
		},
	}
	cmd.Flags().StringVar(&keep, "keep", "", "the copy that lives: source or destination")
	return cmd
}
