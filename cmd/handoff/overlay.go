package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/app/overlay"
	"handoff/reduce"
)

func overlayCommand() *cobra.Command {
	info := &cobra.Command{Use: "info FILE", Short: "Check an overlay, and show what it holds and needs"}
	listing(info, func() (overlay.Info, error) { return overlay.Inspect(info.Flags().Arg(0)) }, printOverlay)
	info.Args = cobra.ExactArgs(1)
	return commandGroup("overlay", "Carry a guest in a file, as its difference from a base",
		overlayCreateCommand(), overlayApplyCommand(), info)
}

func printOverlay(w io.Writer, info overlay.Info) {
	row(w, "Overlay", size(info.Size)+" in "+info.Mode+", made "+info.Created.Local().Format(time.DateTime))
	row(w, "Base", info.Base)
	row(w, "Base's disk", shortID(info.BaseDisk))
	if info.BaseMemory != "" {
		row(w, "Base's memory", shortID(info.BaseMemory))
	}
	row(w, "Disk", size(info.DiskSize))
	if info.MemorySize > 0 {
		row(w, "Memory", size(info.MemorySize))
	}
}

func overlayCreateCommand() *cobra.Command {
	var guest overlay.Files
	var baseName, modeName, output string
	cmd := &cobra.Command{
		Use:   "create --base NAME --disk IMG [--memory SAVE_FILE] -o FILE",
		Short: "Write a stopped or saved guest to a file",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if baseName == "" || guest.Disk == "" || output == "" {
				return fmt.Errorf("%w: give --base, --disk and -o", errUsage)
			}
			mode := overlay.DefaultMode()
			if modeName != "" {
				if mode, err = reduce.ParseMode(modeName); err != nil {
					return fmt.Errorf("%w: %w", errUsage, err)
				}
			}
			base, err := findBase(baseName)
			if err != nil {
				return err
			}
			return overlay.Create(cmd.Context(), output, *base, guest, mode)
		},
	}
	cmd.Flags().StringVar(&baseName, "base", "", "the base to leave out")
	cmd.Flags().StringVar(&guest.Disk, "disk", "", "the guest's image; its backing files are not stored")
	cmd.Flags().StringVar(&guest.Memory, "memory", "", "a file that virsh save wrote")
	cmd.Flags().StringVar(&modeName, "mode", "",
		"another mode than the default, such as the much quicker similar+zstd-2")
	cmd.Flags().StringVarP(&output, "output", "o", "", "the overlay to create")
	return cmd
}

func overlayApplyCommand() *cobra.Command {
	var guest overlay.Files
	cmd := &cobra.Command{
		Use:   "apply FILE --disk OUT [--memory OUT]",
		Short: "Rebuild the files that an overlay was made from, byte for byte",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if guest.Disk == "" {
				return fmt.Errorf("%w: give --disk", errUsage)
			}
			return overlay.Apply(cmd.Context(), args[0], catalog().Contents(), guest)
		},
	}
	cmd.Flags().StringVar(&guest.Disk, "disk", "", "the image to create")
	cmd.Flags().StringVar(&guest.Memory, "memory", "", "the file to create, for virsh restore")
	return cmd
}
