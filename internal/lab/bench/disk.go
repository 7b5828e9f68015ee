package main

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
)

type diskLoad struct {
	kind        string
	size, depth int
}

func (l diskLoad) String() string { return fmt.Sprintf("%s %d KiB × %d", l.kind, l.size>>10, l.depth) }

var diskLoads = []diskLoad{
	{"read", mib, 1}, {"write", mib, 1}, {"randread", 4096, 1}, {"randwrite", 4096, 1}, {"randread", 4096, 32}, {"randwrite", 4096, 32},
}

// measureDisk has two guests take turns, of which one is tracked. The other is paused meanwhile.
func measureDisk(b *bench) {
	const rounds = 3
	b.sh(b.A, `for file; do head -c 512M /dev/urandom >"$file"; done; sync`, guestDisk, baseDisk)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "cache\tio\tload\tplain MB/s\ttracked MB/s\tshare (range)")
	for _, driver := range []struct{ cache, io string }{{"writeback", "threads"}, {"none", "threads"}, {"none", "native"}} {
		plain := b.startOnDisk("plain", lab.Disk{Path: baseDisk, Cache: driver.cache}, driver.io)
		tracked := b.startOnDisk("tracked", lab.Disk{Path: guestDisk, Cache: driver.cache}, driver.io)
		b.sh(b.A, `grep -q "$1 fuse.handoff" /proc/mounts`, guestDisk)
		for _, load := range diskLoads {
			var plainRates, trackedRates, shares []float64
			for round := range rounds {
				plainRates = append(plainRates, b.runLoad(plain, load, time.Second))
				trackedRates = append(trackedRates, b.runLoad(tracked, load, time.Second))
				shares = append(shares, 100*trackedRates[round]/plainRates[round])
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%.0f\t%.0f\t%.0f%% (%.0f to %.0f)\n", driver.cache, driver.io, load,
				median(plainRates), median(trackedRates), median(shares), slices.Min(shares), slices.Max(shares))
		}
		for _, g := range []*lab.Guest{plain, tracked} {
			b.sh(b.A, `virsh destroy "$1"; virsh undefine "$1"`, g.Name)
			g.Close()
		}
	}
	b.must(table.Flush())
}

// startOnDisk leaves the guest paused, and its disk in the page cache. It tracks the guest named "tracked".
func (b *bench) startOnDisk(name string, disk lab.Disk, io string) *lab.Guest {
	g := b.newGuest(lab.Spec{
		Name: name, MemoryMiB: 128, Disks: []lab.Disk{disk}, Workload: &lab.Workload{MemoryMiB: 1},
		Edit: func(d *libvirtxml.Domain) { d.Devices.Disks[0].Driver.IO = io },
	})
	b.sh(b.A, `virsh define "$1"; [ "$2" != tracked ] || handoff track "$2"; virsh start "$2"`, g.XML, name)
	b.must(g.Verify(b.A))
	b.sh(b.A, `virsh suspend "$1"`, name)
	b.sh(b.A, `cat "$1" >/dev/null`, disk.Path)
	return g
}

// runLoad takes a guest that is paused, and leaves it so.
func (b *bench) runLoad(g *lab.Guest, load diskLoad, duration time.Duration) (megabytesPerSecond float64) {
	b.sh(b.A, `sync; virsh resume "$1"`, g.Name)
	defer b.sh(b.A, `virsh suspend "$1"`, g.Name)
	return b.askLoad(g, load, duration)
}

func (b *bench) askLoad(g *lab.Guest, load diskLoad, duration time.Duration) (megabytesPerSecond float64) {
	answer, err := g.Ask(b.A, fmt.Sprintf("load /dev/vda %s %d %d %d", load.kind, load.size, load.depth, duration.Milliseconds()))
	b.must(err)
	rate, err := strconv.ParseFloat(answer, 64)
	b.must(err)
	return rate / 1e6
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
