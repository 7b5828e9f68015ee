package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"handoff/reduce"
)

const strongestMode = "similar+tpaq-2"

func overlayCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "overlay [WORKLOAD...]",
		Short: "Measure overlays beside deduplication and xz -6 in 1 MiB segments",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				args = workloads
			}
			return withBench(cmd.Context(), newerHosts(), func(b *bench) { b.measureOverlays(args) })
		},
	}
}

func (b *bench) measureOverlays(workloads []string) {
	for i, workload := range workloads {
		if i == 0 {
			fmt.Println("| workload | xz -6, MB | overlay, MB | share | create, s | apply, s | " + strongestMode + ", MB | share | create, s |")
			fmt.Println("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
		}
		b.measureOverlay(b.prepare(workload))
	}
}

func (b *bench) measureOverlay(s snapshot) {
	timed := func(script string, args ...string) float64 {
		began := time.Now()
		b.sh(b.A, script, args...)
		return time.Since(began).Seconds()
	}
	path := filepath.Join(b.Dir, "overlay")
	create := timed(`handoff overlay create --base debian --disk "$1" --memory "$2" -o "$3"`, s.disk, s.memory, path)
	apply := timed(`handoff overlay apply "$1" --disk "$1.disk" --memory "$1.save"`, path)
	stat, err := os.Stat(path)
	b.must(err)
	b.sh(b.A, `cmp "$1" "$3.disk"; cmp "$2" "$3.save"; rm "$3" "$3.disk" "$3.save"`, s.disk, s.memory, path)
	createStrongest := timed(`handoff overlay create --mode "$4" --base debian --disk "$1" --memory "$2" -o "$3"`,
		s.disk, s.memory, path, strongestMode)
	strongest, err := os.Stat(path)
	b.must(errors.Join(err, os.Remove(path)))

	xz6 := reduce.Mode{Codec: reduce.LZMA, Level: 7} // it has the same match finder and lengths
	guest := b.openReplay(s)
	defer guest.Close()
	theirs, err := guest.Run(b.ctx, runtime.GOMAXPROCS(0), reduce.Tuning{Mode: xz6, SegmentSize: 1 << 20}, guest.Produce)
	b.must(err)
	xz, ours, least := float64(theirs.Sent)/1e6, float64(stat.Size())/1e6, float64(strongest.Size())/1e6
	fmt.Printf("| %s | %.1f | %.1f | %.2f | %.0f | %.0f | %.1f | %.2f | %.0f |\n",
		s.workload, xz, ours, ours/xz, create, apply, least, least/ours, createStrongest)
}
