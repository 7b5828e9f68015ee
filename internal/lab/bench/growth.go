package main

import (
	"fmt"
	"os"

	"handoff/internal/lab"
	"handoff/internal/lab/pattern"
)

// Each case runs with some data, and with ten times as much.
var growthCases = []sizeCase{
	{"memory", measureMemoryGrowth}, {"disk", measureDiskGrowth}, {"base", measureBaseGrowth}, {"cache", measureCacheGrowth}, {"sparse", measureSparseDisk},
}

var tenfold = []int64{200 * mib, 2000 * mib}

// A slow link's modes keep a history, which a link with no limit would leave out.
const withHistory = `mode = "zstd-1"`

func (b *bench) configure(settings string) {
	for _, h := range b.Hosts() {
		b.sh(h, `echo "$1" >/etc/handoff/handoff.toml; kill -HUP "$(cat /run/handoff.lab-pid)"`, settings)
	}
}

func measureMemoryGrowth(b *bench, table *sizeTable) {
	b.configure(withHistory)
	defer b.configure("")
	for _, c := range []struct {
		memoryMiB int
		data      int64
	}{{1638, 640 * mib}, {16384, 6400 * mib}} {
		g := b.newGuest(lab.Spec{Name: "guest", MemoryMiB: c.memoryMiB})
		for range table.runs {
			b.sh(b.A, `virsh create --paused "$1"`, g.XML)
			b.fillMemory(c.data)
			table.add(fmt.Sprintf("%d MiB in a guest of %d", c.data/mib, c.memoryMiB), b.timeMove(viaHandoff(g, b.B, "--live")).perGiB(c.data))
			b.sh(b.B, "virsh destroy guest")
		}
	}
}

// writePages fills the start of a file with pages that are all different.
func (b *bench) writePages(h *lab.Host, path string, size int64) {
	file, err := os.Create(h.Path(path))
	b.must(err)
	defer file.Close()
	chunk := make([]byte, mib)
	for offset := int64(0); offset < size; offset += mib {
		for at := 0; at < mib; at += pattern.PageSize {
			pattern.Page{Address: uint64(offset) + uint64(at)}.Fill(chunk[at:])
		}
		_, err := file.Write(chunk)
		b.must(err)
	}
	b.must(file.Sync())
}

func (b *bench) removeGuest() {
	for _, h := range b.Hosts() {
		b.sh(h, `virsh destroy guest || true; virsh undefine guest || true; handoff cache drop --all; rm -f "$1"`, guestDisk)
	}
}

func (b *bench) guestOnDisk(format string) *lab.Guest {
	return b.newGuest(lab.Spec{Name: "guest", MemoryMiB: 16, Disks: []lab.Disk{{Path: guestDisk, Format: format}}})
}

func measureDiskGrowth(b *bench, table *sizeTable) {
	b.configure(withHistory)
	defer b.configure("")
	g := b.guestOnDisk("raw")
	for _, size := range tenfold {
		for range table.runs {
			b.writePages(b.A, guestDisk, size)
			b.sh(b.A, `virsh create "$1"`, g.XML)
			table.add(fmt.Sprintf("a disk with %d MiB", size/mib), b.timeMove(viaHandoff(g, b.B, copyAll...)).perGiB(size))
			b.removeGuest()
		}
	}
}

func measureBaseGrowth(b *bench, table *sizeTable) {
	g := b.guestOnDisk("raw")
	for _, size := range tenfold {
		for _, h := range b.Hosts() {
			b.writePages(h, baseDisk, size)
			b.sh(h, `handoff base add base --disk "$1"`, baseDisk)
		}
		for range table.runs {
			b.sh(b.A, `cp "$1" "$2"; sync; virsh define "$3"; handoff track guest; virsh start guest
				timeout 60 sh -c 'until handoff status --json | grep -q "\"base\": *\"base\""; do sleep 0.2; done'`, baseDisk, guestDisk, g.XML)
			table.add(fmt.Sprintf("a tracked copy of a base of %d MiB", size/mib), b.timeMove(viaHandoff(g, b.B, tunnelled...)).perGiB(size))
			b.removeGuest()
		}
		for _, h := range b.Hosts() {
			b.sh(h, `handoff base remove base; rm "$1"`, baseDisk)
		}
	}
}

func measureCacheGrowth(b *bench, table *sizeTable) {
	g := b.guestOnDisk("raw")
	for _, size := range tenfold {
		for range table.runs {
			b.writePages(b.A, guestDisk, size)
			b.sh(b.A, `virsh create "$1"; handoff warm guest b`, g.XML)
			table.add(fmt.Sprintf("a disk with %d MiB, after warm", size/mib), b.timeMove(viaHandoff(g, b.B, copyAll...)).perGiB(size))
			b.removeGuest()
		}
	}
}

func measureSparseDisk(b *bench, table *sizeTable) {
	g := b.guestOnDisk("raw")
	for _, size := range []string{"200G", "2T"} {
		for name, flags := range map[string][]string{"mirrored": copyAll, "tracked": tunnelled} {
			for range table.runs {
				b.writePages(b.A, guestDisk, tenfold[0])
				b.sh(b.A, `truncate -s "$2" "$1"; virsh define "$3"; handoff untrack guest || true; [ "$4" = mirrored ] || handoff track guest; virsh start guest`,
					guestDisk, size, g.XML, name)
				table.add(fmt.Sprintf("%d MiB on a sparse disk of %s, %s", tenfold[0]/mib, size, name), b.timeMove(viaHandoff(g, b.B, flags...)).withoutCPU())
				b.removeGuest()
			}
		}
	}
}
