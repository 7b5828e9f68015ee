package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"handoff/internal/tether"
	"handoff/internal/tether/server"
)

func serveTethersCommand() *cobra.Command {
	return &cobra.Command{
		Use:    tether.ServerCommand,
		Short:  "Serve this host's tethers; the daemon runs this",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			signal.Ignore(syscall.SIGHUP)
			detachServer(cmd.Context(), "tethers", "tethers", "server of tethers")
			err := server.Run(cmd.Context(), func() { os.Stdout.Close() }, warnInSyslog)
			if err != nil {
				fmt.Println(err)
			}
			return err
		},
	}
}
