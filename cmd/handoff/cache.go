package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/virt"
	"handoff/storage"
)

func cacheCommand() *cobra.Command {
	list := listing(&cobra.Command{Use: "list", Short: "List the guests that have a cache on this host"},
		func() ([]storage.CacheEntry, error) { return caches().List(), checkRoot() },
		func(w io.Writer, entries []storage.CacheEntry) {
			row(w, "DOMAIN", "UUID", "SIZE", "USED", "DISKS LEFT HERE")
			for _, e := range entries {
				row(w, cmp.Or(e.Name, "-"), e.UUID, size(e.Bytes), e.Used.Format(time.DateTime),
					cmp.Or(strings.Join(e.Disks, ", "), "-"))
			}
		})
	return commandGroup("cache", "List and drop this host's cached data of guests that are elsewhere, or in a group",
		list, cacheDropCommand(), keepMemoryCommand())
}

// checkRoot fails for a user who cannot read the state, and would otherwise be told that there is none.
func checkRoot() error {
	if _, err := os.ReadDir(config.StateDir); errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

func cacheDropCommand() *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "drop (DOMAIN | --all)",
		Short: "Drop a guest's cache; any disk that it left here stays",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if all == (len(args) == 1) {
				return fmt.Errorf("%w: give either a domain or --all", errUsage)
			}
			if err := checkRoot(); err != nil {
				return err
			}
			key := cmd.Flags().Arg(0)
			found := all
			for _, entry := range caches().List() {
				if all || entry.Name == key || entry.UUID == key {
					found = true
					err = errors.Join(err, caches().Drop(entry.UUID))
				}
			}
			if !found {
				err = fmt.Errorf("this host has no cache of domain %q; `handoff cache list` shows the caches", key)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&all, "all", false, "drop every guest's cache")
	return cmd
}

func keepMemoryCommand() *cobra.Command {
	var off bool
	cmd := &cobra.Command{
		Use:   "keep-memory DOMAIN [--off]",
		Short: "Have each host that a guest leaves keep its memory, for the way back",
		Long: "Have each host that a guest leaves keep its memory, for the way back. " +
			"The choice follows the guest from host to host.",
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			return withDomain(args[0], func(_ *virt.Conn, domain virt.Domain) error {
				return caches().KeepMemory(domain.UUID(), !off)
			})
		},
	}
	cmd.Flags().BoolVar(&off, "off", false, "go back to keeping only its disks")
	return cmd
}
