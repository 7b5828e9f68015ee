package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"text/tabwriter"
	"time"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
)

const (
	mib       = 1 << 20
	guestDisk = lab.Images + "/guest.img"
	baseDisk  = lab.Images + "/base.img"
	stockCap  = 150 * time.Second
)

var (
	wan       = lab.Shape{Rate: 10 * lab.Mbit, RTT: 50 * time.Millisecond}
	tunnelled = []string{"--live", "--p2p", "--tunnelled", "--unsafe"}
	copyAll   = []string{"--live", "--copy-storage-all"}
)

func selfChecking(workload lab.Workload) lab.Spec {
	return lab.Spec{Name: "guest", MemoryMiB: 256, Disks: []lab.Disk{{Path: guestDisk}}, Workload: &workload}
}

func (b *bench) writeSystem(h *lab.Host, path string) {
	b.must(h.WriteSystemImage(path, 256*mib, 64*mib))
}

// addBase gives both hosts the system's disk, and the memory of another boot of it
// that has done no work.
func (b *bench) addBase() {
	fresh := b.newGuest(selfChecking(lab.Workload{MemoryMiB: 1, DiskMiB: 1, HotKiB: 4}))
	defer fresh.Close()
	b.writeSystem(b.A, guestDisk)
	b.sh(b.A, `virsh create "$1"`, fresh.XML)
	b.must(fresh.Verify(b.A))
	save := filepath.Join(b.Dir, "base.save")
	b.sh(b.A, `virsh save guest "$1"`, save)
	for _, h := range b.Hosts() {
		b.writeSystem(h, baseDisk)
		b.sh(h, `handoff base add system --disk "$1" --memory "$2"`, baseDisk, save)
	}
}

// startSelfChecking takes a change to the definition, or nil.
func (b *bench) startSelfChecking(edit func(*libvirtxml.Domain)) *lab.Guest {
	spec := selfChecking(lab.Workload{MemoryMiB: 16, DiskMiB: 16, FixedMiB: 64, CachedMiB: 32, HotKiB: 1024, MemoryRate: 1000, DiskRate: 20})
	spec.Edit = edit
	g := b.newGuest(spec)
	b.writeSystem(b.A, guestDisk)
	b.sh(b.A, `virsh define "$1"; handoff track guest; virsh start guest`, g.XML)
	b.must(g.Verify(b.A))
	return g
}

func demo(b *bench) {
	fmt.Println("Two libvirt hosts are up. Making a base, and starting a guest that checks its own memory and disk.")
	b.addBase()
	b.must(errors.Join(b.A.StartDefaultNetwork(1), b.B.StartDefaultNetwork(2)))
	g := b.startSelfChecking(withDefaultInterface)
	defer g.Close()
	fmt.Println("The guest is tethered to a's network, where a client keeps a TCP connection to it busy.")
	talk := b.tether(g)
	b.must(b.Link.Reshape(wan))
	every := func(seconds int) func(result) {
		return func(r result) {
			if int(r.Time.Seconds())%seconds == 0 {
				fmt.Printf("  %4.0f s  %6.1f MB\n", r.Time.Seconds(), float64(r.Bytes)/1e6)
			}
		}
	}
	fmt.Println("\nFrom a to b with Handoff, at 10 Mbit/s with a 50 ms round trip:")
	ours := b.measure(g, b.A, viaHandoff(g, b.B, tunnelled...), stockCap, every(2))
	if ours.Capped {
		b.must(fmt.Errorf("the handoff did not finish in %s", stockCap))
	}
	fmt.Printf("The guest runs on b, and finds no damage. The client's connection goes on, after a pause of %.1f s.\n", b.longestPause(talk).Seconds())
	talk.Close()
	b.sh(b.B, `handoff tether release guest`)
	fmt.Printf("\nBack to a with stock libvirt and no tether, for at most %s:\n", stockCap)
	stock := b.measure(g, b.B, viaStock(g, b.A, copyAll...), stockCap, every(10))

	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintf(table, "\n\ttime\tdowntime\ton the link\nHandoff\t%s\nstock libvirt\t%s\n", ours.columns(), stock.columns())
	b.must(table.Flush())
}

// countBytes has stock libvirt bring the guest back after each handoff, on an
// unlimited link where it converges.
func countBytes(b *bench) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "base\tpath\ttime\tdowntime\ton the link\tlink busy\tstock\tshare of stock")
	b.addBase()
	g := b.startSelfChecking(nil)
	defer g.Close()
	for _, base := range []string{"disk and memory", "none"} {
		for i, flags := range [][]string{tunnelled, copyAll} {
			b.must(b.Link.Reshape(wan))
			ours := b.measure(g, b.A, viaHandoff(g, b.B, flags...), time.Hour, nil)
			b.must(b.Link.Reshape(lab.Shape{}))
			stock := b.measure(g, b.B, viaStock(g, b.A, copyAll...), time.Hour, nil)
			b.sh(b.B, `rm "$1"`, guestDisk)
			fmt.Fprintf(table, "%s\t%s\t%s\t%.0f%%\t%.1f MB\t1/%.1f\n", base, []string{"tunnelled", "native"}[i],
				ours.columns(), 100*ours.Busy, float64(stock.Bytes)/1e6, float64(stock.Bytes)/float64(ours.Bytes))
		}
		b.sh(b.B, `handoff base remove system || true`)
	}
	b.must(table.Flush())
}
