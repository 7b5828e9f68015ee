package main

import (
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"
)

const (
	serveDiskName      = "serve-disk"
	concurrentRequests = 32
)

func serveDiskCommand() *cobra.Command {
	return &cobra.Command{
		Use:    serveDiskName + " UUID PATH",
		Short:  "Serve one tracked disk; the daemon runs this",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			domain, path := args[0], args[1]
			// A guest depends on this process. It ends when its disk is unmounted.
			signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
			detachServer(cmd.Context(), "tracked-disk", "disk", "server of "+path)
			// Each request blocks in a system call, and Go is slow to let others run meanwhile.
			runtime.GOMAXPROCS(max(runtime.NumCPU(), concurrentRequests))
			err := tracker().ServeDisk(domain, path, func() { os.Stdout.Close() })
			if err != nil {
				fmt.Println(err)
			}
			return err
		},
	}
}
