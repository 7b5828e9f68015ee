// Command handoff moves running virtual machines over slow networks, as a
// destination for `virsh migrate`.
package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/release"
	"handoff/internal/virt"
	"handoff/storage"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // A second signal then ends the process at once.
	root := rootCommand()
	understood := false
	root.PersistentPreRun = func(*cobra.Command, []string) { understood = true }
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case !understood || errors.Is(err, errUsage):
		fmt.Fprintf(os.Stderr, "handoff: %v\nRun `%s --help` for usage.\n", err, cmd.CommandPath())
		return exitUsage
	case errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0:
		err = fmt.Errorf("%w; run this as root", err)
	}
	fmt.Fprintln(os.Stderr, "handoff:", err)
	return exitFailure
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "handoff",
		Short: "Move a running VM over a slow network",
		Long: `Move a running VM over a slow network.

Install it on two hosts, and run "handoff pair HOST" on one of them. Then move a
guest to the peer NAME:

  handoff move DOMAIN NAME

Or do the same with virsh:

  virsh migrate --live --copy-storage-all --persistent --undefinesource DOMAIN "$(handoff uri NAME)"

A flag that takes one value is refused if it is given two.
A command exits 0 on success, 1 on failure and 2 on wrong usage.`,
		Version:       release.Version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(explainFlagError)
	root.AddCommand(
		pairCommand(), initCommand(), idCommand(), peerCommand(), uriCommand(),
		daemonCommand(), doctorCommand(), versionCommand(),
		checkCommand(), estimateCommand(), moveCommand(), statusCommand(), reportCommand(), historyCommand(),
		pauseCommand(), resumeCommand(), bandwidthCommand(), pruneCommand(),
		abortCommand(), resolveCommand(), forgetCommand(),
		baseCommand(), trackCommand(), untrackCommand(), warmCommand(), cacheCommand(), groupCommand(),
		replicaCommand(), tetherCommand(), overlayCommand(), profileCommand(),
		hookCommand(), serveDiskCommand(), serveTethersCommand(), packageFilesCommand(),
	)
	refuseRepeatedFlags(root)
	return root
}

var errUsage = errors.New("wrong usage")

// commandGroup returns a command that only holds others.
func commandGroup(name, short string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:   name,
		Short: short,
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(members...)
	return cmd
}

func daemonClient() control.Client { return control.Client(control.Socket(config.RunDir)) }
func catalog() *storage.Catalog    { return storage.NewCatalog(config.StateDir) }
func tracker() *storage.Tracker    { return storage.NewTracker(config.StateDir, config.RunDir) }

func caches() *storage.Caches { return storage.NewCaches(config.StateDir, config.RunDir) }

// loadSettings also has this process reach libvirt at libvirt_address, if that is set.
func loadSettings() (*config.Config, error) {
	settings, err := config.Load(config.Dir)
	if err == nil && settings.LibvirtAddress != "" {
		virt.DialBy(settings.DialLibvirt)
	}
	return settings, err
}

// tellDaemon makes a change take effect now. A daemon that is down finds it at its start.
func tellDaemon() error {
	if err := daemonClient().Reload(); err != nil && !errors.Is(err, control.ErrNoDaemon) {
		return fmt.Errorf("the change is stored, but the daemon has not taken it up: %w", err)
	}
	return nil
}
