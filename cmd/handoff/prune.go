package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func pruneCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prune [DOMAIN...]",
		Short: "Remove the disks that guests have left on this host",
		Long: `Remove the disks that guests have left on this host. Without --yes, it only shows
what it would do.

A disk is removed only if it is unchanged since its guest left, the host that the guest
went to answers that it has the guest, and nothing here uses the disk. A guest that
comes back afterwards has to send all of it.

With --yes, it exits 1 if a file has to stay.`,
	}
	removes := cmd.Flags().Bool("yes", false, "remove the files")
	withDisplaced := cmd.Flags().Bool("displaced", false,
		"also take the files *.before-handoff-*, of whose data there may be no other copy")
	addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		if *withDisplaced && len(names) > 0 {
			return fmt.Errorf("%w: --displaced takes no DOMAIN, since it is not known whose those files are", errUsage)
		}
		client, err := newClient(cmd)
		if err != nil {
			return err
		}
		files, err := selectLeftovers(client.Leftovers(), names, *withDisplaced)
		if err != nil {
			return err
		}
		kept := 0
		for i := range files {
			files[i] = client.Prune(cmd.Context(), files[i], *removes)
			if !files[i].IsRemoved {
				kept++
			}
		}
		if err := show(cmd, files, printPruned); err != nil || kept == 0 || !*removes {
			return err
		}
		return fmt.Errorf("%d of %d files have to stay", kept, len(files))
	}
	return cmd
}

func selectLeftovers(all []control.Leftover, names []string, withDisplaced bool) ([]control.Leftover, error) {
	for _, name := range names {
		if !slices.ContainsFunc(all, func(file control.Leftover) bool { return isOfGuest(file, name) }) {
			return nil, fmt.Errorf("no disk here is as %q left it; `handoff history` shows those that are", name)
		}
	}
	selected := []control.Leftover{}
	for _, file := range all {
		isNamed := len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return isOfGuest(file, name) })
		if file.UUID != "" && isNamed || file.UUID == "" && withDisplaced {
			selected = append(selected, file)
		}
	}
	return selected, nil
}

func printPruned(w io.Writer, files []control.Leftover) {
	if len(files) == 0 {
		row(w, "No guest has left a disk here.")
	}
	var removable int64
	count := 0
	for _, file := range files {
		verdict := "removed"
		if file.Obstacle != "" {
			verdict = "stays: " + file.Obstacle
		} else if !file.IsRemoved {
			verdict = "can be removed"
			removable += file.Bytes
			count++
		}
		row(w, file.Path, size(file.Bytes), verdict)
	}
	if count > 0 {
		row(w, "Nothing is removed yet. To free "+size(removable)+", repeat this with --yes.")
	}
}
