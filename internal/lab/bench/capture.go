package main

import (
	"github.com/spf13/cobra"

	"handoff/internal/lab"
)

func captureCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "capture DIR WORKLOAD...",
		Short: "Save workloads and their base's memory, for `handoff profile`",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withBench(cmd.Context(), newerHosts(), func(b *bench) {
				for _, workload := range args[1:] {
					s := b.prepare(workload)
					b.machine("qemu-img", "rebase", "-u", "-b", lab.Cache("guests/base.img"), "-F", "raw", s.disk)
					b.machine("cp", s.disk, s.memory, b.baseMemory, args[0])
				}
			})
		},
	}
}

// newerHosts has QEMU 10, whose multifd is stock libvirt at its best.
func newerHosts() lab.Options {
	return lab.Options{RootA: lab.Cache("debian13"), RootB: lab.Cache("debian13")}
}
