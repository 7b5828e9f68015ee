package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/lab"
)

const (
	townRoundTrip         = time.Millisecond
	smallBurst, hugeBurst = 32_000, 1_000_000

	programsDisk = lab.Images + "/programs.img"
	// Auto's worst time may be this many times the best fixed mode's.
	shapedTarget = 1.1
)

// A shapedCell is a link behind a shaper, and what is moved over it.
type shapedCell struct {
	mbit, burst int
	// newMiB is the part of the disk that no base has. It keeps the link busy for about 15 s.
	newMiB int
	// rivals are the fixed modes that do best at this rate.
	rivals []string
}

var (
	rivalsAt10 = []string{"similar+zstd-3", "similar+lzma-1", "similar+lzma-4"}
	rivalsAt25 = []string{"similar+zstd-2", "similar+zstd-3", "similar+lzma-1"}

	shapedCells = []shapedCell{
		{10, smallBurst, 60, rivalsAt10}, {10, hugeBurst, 60, rivalsAt10},
		{25, smallBurst, 150, rivalsAt25}, {25, hugeBurst, 150, rivalsAt25},
	}
)

func (c shapedCell) name() string { return fmt.Sprintf("%d Mbit/s, %d kB", c.mbit, c.burst/1000) }

func (c shapedCell) shape() lab.Shape {
	return lab.Shape{Rate: c.mbit * lab.Mbit, RTT: townRoundTrip, Burst: c.burst}
}

type shapedOptions struct {
	only   string
	runs   int
	rivals []string
}

func shapedCommand() *cobra.Command {
	var options shapedOptions
	cmd := &cobra.Command{
		Use:   "shaped",
		Short: "Set auto's worst time on a near, shaped link beside the best fixed mode's",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			filter, err := regexp.Compile(options.only)
			if err != nil {
				return err
			}
			cells := slices.DeleteFunc(slices.Clone(shapedCells), func(c shapedCell) bool { return !filter.MatchString(c.name()) })
			if len(cells) == 0 || options.runs < 1 {
				return fmt.Errorf("--only %q and --runs %d leave nothing to run", options.only, options.runs)
			}
			if cmd.Flags().Changed("rivals") {
				for i := range cells {
					cells[i].rivals = options.rivals
				}
			}
			return withBench(cmd.Context(), lab.Options{}, func(b *bench) { b.measureShaped(cells, options.runs) })
		},
	}
	cmd.Flags().StringVar(&options.only, "only", "", `a regular expression for links, which are named like "10 Mbit/s, 32 kB"`)
	cmd.Flags().IntVar(&options.runs, "runs", 5, "how often to run auto on each link")
	cmd.Flags().StringSliceVar(&options.rivals, "rivals", nil, "the fixed modes to run, once each, in place of the usual three")
	return cmd
}

// A shapedRun is one handoff in one mode.
type shapedRun struct {
	mode     string
	seconds  float64
	megabyte float64
}

func bySeconds(a, b shapedRun) int { return int(1000 * (a.seconds - b.seconds)) }

func (b *bench) measureShaped(cells []shapedCell, runs int) {
	g := b.newProgramsGuest()
	// A host starts its first QEMU most of a second more slowly, which would always count against auto.
	b.sh(b.B, `truncate -s 1M "$1"; virsh create "$2"`, programsDisk, g.XML)
	fmt.Println("| link, burst | auto: median, s | worst, s | its MB | the best fixed mode | time, s | MB | worst ÷ that |")
	fmt.Println("|---|--:|--:|--:|---|--:|--:|--:|")
	for _, cell := range cells {
		b.writePrograms(cell.newMiB)
		b.must(b.Link.Reshape(cell.shape()))
		// The two take turns, so that a drift in the machine's speed falls on both.
		var auto, fixed []shapedRun
		for turn := range max(runs, len(cell.rivals)) {
			if turn < runs {
				auto = append(auto, b.runShaped(g, cell, "auto"))
			}
			if turn < len(cell.rivals) {
				fixed = append(fixed, b.runShaped(g, cell, cell.rivals[turn]))
			}
		}
		fmt.Println(shapedRow(cell, auto, fixed))
	}
}

func shapedRow(cell shapedCell, auto, fixed []shapedRun) string {
	var times []float64
	for _, run := range auto {
		times = append(times, run.seconds)
	}
	worst := slices.MaxFunc(auto, bySeconds)
	row := fmt.Sprintf("| %s | %.1f | %.1f | %.1f |", cell.name(), median(times), worst.seconds, worst.megabyte)
	if len(fixed) == 0 {
		return row + " | | | |"
	}
	rival := slices.MinFunc(fixed, bySeconds)
	multiple := worst.seconds / rival.seconds
	row += fmt.Sprintf(" `%s` | %.1f | %.1f | %.2f", rival.mode, rival.seconds, rival.megabyte, multiple)
	if multiple > shapedTarget {
		row += ", a miss"
	}
	return row + " |"
}

func (b *bench) runShaped(g *lab.Guest, cell shapedCell, mode string) shapedRun {
	b.startAfresh(g, fmt.Sprintf("mode = %q", mode))
	before, began := b.linkBytes(), time.Now()
	_, err := b.A.Virsh(viaHandoff(g, b.B, copyAll...)...)
	run := shapedRun{mode, time.Since(began).Seconds(), float64(b.linkBytes()-before) / 1e6}
	b.must(err)
	b.machine("cmp", b.A.Path(programsDisk), b.B.Path(programsDisk))
	b.checkMemoryBound(b.peakMemory())
	fmt.Fprintf(os.Stderr, "%s | %s | %.1f s, %.1f MB | %s\n", cell.name(), mode, run.seconds, run.megabyte, modesOf(b.lastRecord()))
	return run
}

func modesOf(record control.Record) string {
	var uses []string
	for _, use := range record.Modes {
		uses = append(uses, fmt.Sprintf("%.1f MB in %s", float64(use.Bytes)/1e6, use.Mode))
	}
	return strings.Join(uses, ", ")
}

// newProgramsGuest has no operating system, so the cores are the daemons'. The destination alone has its base,
// which is 96 MiB of a kernel's modules.
func (b *bench) newProgramsGuest() *lab.Guest {
	b.must(b.B.WriteSystemImage(debianBase, 96*mib, 96*mib))
	b.sh(b.B, `handoff base add lone --disk "$1"`, debianBase)
	return b.newGuest(lab.Spec{Name: "guest", MemoryMiB: 16, Disks: []lab.Disk{{Path: programsDisk}}})
}

// writePrograms makes a disk of so much of Debian's /usr, in three parts. Between them lie the halves of the
// base, over which the link idles and a shaper's bucket fills.
func (b *bench) writePrograms(newMiB int) {
	const script = `usr=$0 base=$1 disk=$2 third=$3
		tar -C "$usr" --sort=name -cf - bin lib share | head -c $((3 * third))M >"$disk.new"
		part() { dd if="$1" bs=1M count="$2" skip=$(($2 * $3)) status=none; }
		for i in 0 1 2; do part "$disk.new" "$third" $i; part "$base" 48 $i; done >"$disk"
		rm "$disk.new"`
	b.machine("sh", "-ec", script, lab.Cache("debian13/usr"), b.B.Path(debianBase), b.A.Path(programsDisk), fmt.Sprint(newMiB/3))
}

// startAfresh leaves the guest running on A, nothing of it on B, and both daemons with these settings.
func (b *bench) startAfresh(g *lab.Guest, settings string) {
	b.sh(b.B, `rm -f "$1"`, programsDisk)
	for _, h := range b.Hosts() {
		b.sh(h, `virsh destroy "$1" 2>/dev/null || true; echo "$2" >/etc/handoff/handoff.toml`, g.Name, settings)
		b.must(lab.Await(time.Minute, func() error {
			_, err := h.Run("handoff", "cache", "drop", "--all") // It is refused until the last handoff has settled.
			return err
		}))
		b.must(control.Client(h.Path(control.Socket("/run/handoff"))).Reload())
	}
	b.sh(b.A, `sync; virsh create "$1"`, g.XML)
}
