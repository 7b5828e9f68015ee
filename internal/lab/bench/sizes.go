package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
)

const gib = 1 << 30

// A sizeCase is one guest on an unlimited link, and the ways to move it that are compared.
type sizeCase struct {
	name string
	run  func(*bench, *sizeTable)
}

var sizeCases = []sizeCase{
	{"memory", measureFullMemory}, {"downtime", measureDowntimeBySize}, {"preallocated", measureEmptyDisks},
}

func casesCommand(name, short string, cases []sizeCase) *cobra.Command {
	cmd := &cobra.Command{Short: short, Args: cobra.OnlyValidArgs}
	for _, c := range cases {
		cmd.ValidArgs = append(cmd.ValidArgs, c.name)
	}
	cmd.Use = fmt.Sprintf("%s [%s]...", name, strings.Join(cmd.ValidArgs, "|"))
	runs := cmd.Flags().Int("runs", 3, "how often each is moved")
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		return withBench(cmd.Context(), lab.Options{}, func(b *bench) {
			table := &sizeTable{runs: *runs, samples: map[string][]sample{}}
			for _, c := range cases {
				if len(names) == 0 || slices.Contains(names, c.name) {
					c.run(b, table)
				}
			}
			b.must(table.print())
		})
	}
	return cmd
}

func measureFullMemory(b *bench, table *sizeTable) {
	const data = 2 * gib
	b.installCertificates()
	g := b.newGuest(lab.Spec{Name: "guest", MemoryMiB: data/mib + 64})
	for range table.runs {
		for _, way := range []struct {
			name  string
			virsh []string
		}{
			{"Handoff", viaHandoff(g, b.B, "--live")}, {"stock", viaStock(g, b.B, "--live")}, {"stock with TLS", viaStock(g, b.B, "--live", "--tls")},
		} {
			b.sh(b.A, `virsh create --paused "$1"`, g.XML)
			b.fillMemory(data)
			table.add("2 GiB in RAM, "+way.name, b.timeMove(way.virsh).perGiB(data))
			b.sh(b.B, "virsh destroy guest")
		}
	}
}

// fillMemory writes into the paused guest on A. Half is noise. The other half is the kernel's
// modules, with each page made unlike any other.
func (b *bench) fillMemory(size int64) {
	const page, piece, firmware = 4096, 32 * mib, 16 * mib
	b.writeSystem(b.A, baseDisk)
	defer b.sh(b.A, `rm "$1"`, baseDisk)
	modules, err := os.ReadFile(b.A.Path(baseDisk))
	b.must(err)
	pid, err := b.A.QEMUPID("guest")
	b.must(err)
	memory, err := os.OpenFile(b.A.Path("/proc/"+pid+"/mem"), os.O_WRONLY, 0)
	b.must(err)
	defer memory.Close()
	start := b.findRAM(pid, size) + firmware
	noise, buffer := rand.NewChaCha8([32]byte{}), make([]byte, piece)
	for offset := int64(0); offset < size; offset += piece {
		if offset/piece%2 == 0 {
			_, _ = noise.Read(buffer) // It never fails.
		} else {
			copy(buffer, modules)
		}
		for at := int64(0); at < piece; at += page {
			binary.LittleEndian.PutUint64(buffer[at:], uint64(offset+at))
		}
		_, err := memory.WriteAt(buffer, start+offset)
		b.must(err)
	}
}

func (b *bench) findRAM(pid string, least int64) (start int64) {
	maps, err := os.ReadFile(b.A.Path("/proc/" + pid + "/maps"))
	b.must(err)
	for lines := bufio.NewScanner(bytes.NewReader(maps)); lines.Scan(); {
		var end int64
		if _, err := fmt.Sscanf(lines.Text(), "%x-%x", &start, &end); err == nil && end-start > least && strings.Contains(lines.Text(), " rw-") {
			return start
		}
	}
	b.must(errors.New("QEMU has no mapping of the guest's size"))
	return 0
}

func measureDowntimeBySize(b *bench, table *sizeTable) {
	for _, memoryMiB := range []int{256, 6 << 10} {
		spec := lab.Spec{Name: "guest", MemoryMiB: memoryMiB, Workload: &lab.Workload{MemoryMiB: 16, HotKiB: 1024, MemoryRate: 1000}}
		spec.Edit = func(d *libvirtxml.Domain) {
			d.MemoryBacking = &libvirtxml.DomainMemoryBacking{
				MemorySource: &libvirtxml.DomainMemorySource{Type: "memfd"}, MemoryAllocation: &libvirtxml.DomainMemoryAllocation{Mode: "immediate"},
			}
		}
		g, from := b.newGuest(spec), b.A
		b.sh(from, `virsh create "$1"`, g.XML)
		b.must(g.Verify(from))
		for range table.runs {
			r := b.measure(g, from, viaHandoff(g, b.Other(from), "--live"), stockCap, nil)
			table.add(fmt.Sprintf("%d MiB resident on small pages", memoryMiB), sample{time: r.Time.Seconds(), downtime: r.Downtime.Seconds()})
			from = b.Other(from)
		}
		b.sh(from, "virsh destroy guest")
		g.Close()
	}
}

func measureEmptyDisks(b *bench, table *sizeTable) {
	g := b.guestOnDisk("qcow2")
	create := func(size, preallocation string) {
		b.sh(b.A, `qemu-img create -q -f qcow2 -o preallocation="$3" "$1" "$2"; qemu-io -c 'write 0 8M' "$1"`, guestDisk, size, preallocation)
	}
	move := func(name string, virsh []string) {
		table.add("a nearly empty qcow2 of "+name, b.timeMove(virsh).withoutCPU())
		b.removeGuest()
	}
	for range table.runs {
		create("10G", "off")
		b.sh(b.A, `virsh create "$1"`, g.XML)
		move("10G", viaHandoff(g, b.B, copyAll...))

		create("10G", "metadata")
		b.sh(b.A, `virsh create "$1"`, g.XML)
		b.sh(b.B, `qemu-img create -q -f qcow2 "$1" 10G`, guestDisk)
		move("10G, preallocated, by stock", viaStock(g, b.B, copyAll...))

		for _, size := range []string{"10G", "20G"} {
			create(size, "metadata")
			b.sh(b.A, `virsh create "$1"`, g.XML)
			move(size+", preallocated", viaHandoff(g, b.B, copyAll...))

			create(size, "metadata")
			b.sh(b.A, `virsh define "$1"; virsh start guest`, g.XML)
			byCommand := b.timeWork(func() { b.sh(b.A, `handoff move guest b`) })
			table.add("a nearly empty qcow2 of "+size+", preallocated, by handoff move", byCommand.withoutCPU())
			b.removeGuest()

			create(size, "metadata")
			b.sh(b.A, `virsh define "$1"; handoff track guest; virsh start guest`, g.XML)
			move(size+", preallocated and tracked", viaHandoff(g, b.B, tunnelled...))
			for _, h := range b.Hosts() {
				b.sh(h, `handoff untrack guest || true`)
			}
		}
	}
}
