package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"text/tabwriter"

	"handoff/internal/lab"
)

// measureDisk runs fio as QEMU does its I/O, with blocking calls from a pool of threads.
func measureDisk(b *bench) {
	const rounds = 3
	b.sh(b.A, `for file; do head -c 1G /dev/urandom >"$file"; done; sync`, guestDisk, baseDisk)
	g := b.newGuest(lab.Spec{Name: "guest", MemoryMiB: 16, Disks: []lab.Disk{{Path: guestDisk}}})
	b.sh(b.A, `virsh define "$1"; handoff track guest; virsh start --paused guest; grep -q fuse.handoff /proc/mounts`, g.XML)

	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "cache\tload\tplain MB/s\ttracked MB/s\tshare")
	for direct, cache := range []string{"writeback", "none"} {
		for _, load := range [][]string{{"read", "1M", "1"}, {"write", "1M", "1"}, {"randread", "4k", "1"}, {"randwrite", "4k", "1"}, {"randread", "4k", "8"}, {"randwrite", "4k", "8"}} {
			rates := map[string][]float64{}
			for range rounds {
				for _, file := range []string{baseDisk, guestDisk} {
					rates[file] = append(rates[file], b.fio(file, direct, load))
				}
			}
			plain, tracked := median(rates[baseDisk]), median(rates[guestDisk])
			fmt.Fprintf(table, "%s\t%s %s × %s\t%.0f\t%.0f\t%.0f%%\n", cache, load[0], load[1], load[2], plain, tracked, 100*tracked/plain)
		}
	}
	b.must(table.Flush())
}

func (b *bench) fio(file string, direct int, load []string) (megabytesPerSecond float64) {
	type side struct {
		Rate float64 `json:"bw_bytes"`
	}
	var report struct{ Jobs []struct{ Read, Write side } }
	b.must(json.Unmarshal([]byte(b.sh(b.A, `fio --name=load --output-format=json --group_reporting --thread --ioengine=psync \
		--invalidate=0 --time_based --runtime=1 --end_fsync=1 --filename="$1" --direct="$2" --rw="$3" --bs="$4" --numjobs="$5"`,
		append([]string{file, fmt.Sprint(direct)}, load...)...)), &report))
	return (report.Jobs[0].Read.Rate + report.Jobs[0].Write.Rate) / 1e6
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
