package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"handoff/hook"
	"handoff/internal/config"
	"handoff/internal/peers"
	"handoff/internal/virt"
)

func initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init",
		Short: "Make this host's key and configuration, and install the libvirt hook",
		Long:  "Make this host's key and configuration, and install the libvirt hook. It is safe to repeat.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			binary, err := os.Executable()
			if err != nil {
				return err
			}
			if err := config.Init(config.Dir); err != nil {
				return err
			}
			identity, err := peers.LoadIdentity(config.Dir)
			if err != nil {
				return err
			}
			changed, err := hook.Install(hook.Path, binary)
			if err == nil && changed {
				err = virt.Reload()
			}
			if err != nil {
				return fmt.Errorf("install the hook: %w", err)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "This host is ready. On each of its peers, run:\n\n"+
				"  handoff peer add NAME HOST %s\n", identity.Fingerprint())
			return nil
		},
	}
}
