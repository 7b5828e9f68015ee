package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/sirupsen/logrus"
	"github.com/spf13/cobra"

	"handoff/internal/app/daemon"
)

func daemonCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "daemon",
		Short: "Serve peers and libvirt, in the foreground",
		Long: "Serve peers and libvirt, in the foreground. SIGHUP reloads the configuration. " +
			"Stopping the daemon does not disturb running guests.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if os.Getenv("GOMEMLIMIT") == "" {
				go limitHeap(cmd.Context())
			}
			log := logrus.New()
			// With colours, logrus would not quote a name that has control characters.
			log.SetFormatter(&logrus.TextFormatter{
				DisableColors: true, TimestampFormat: "2006-01-02T15:04:05.000Z07:00",
			})
			reloads := make(chan os.Signal, 1)
			signal.Notify(reloads, syscall.SIGHUP)
			// This path stays good when an upgrade replaces the binary.
			return daemon.Run(cmd.Context(), log, []string{"/proc/self/exe", serveDiskName}, reloads)
		},
	}
}
