package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"

	"handoff/internal/lab"
	"handoff/internal/lab/pattern"
)

// A kindOfChange is a number of writes of one length, at random places in a disk's data.
type kindOfChange struct {
	name   string
	writes int
	length int64
}

var kindsOfChange = []kindOfChange{
	{"20 writes of 1 MiB", 20, mib},
	{"500 writes of 4 KiB", 500, pattern.PageSize},
}

type write struct{ offset, length int64 }

// draw gives a fifth of the writes to the old host, after the point, and the others to the promoted guest. No two overlap.
func (k kindOfChange) draw(disk promotedDisk) (lost, gained []write) {
	random := rand.New(rand.NewPCG(uint64(k.length), 0))
	var writes []write
	for _, slot := range random.Perm(int(disk.data / k.length))[:k.writes] {
		offset := placeOf(int64(slot)*k.length, disk.size, disk.data)
		writes = append(writes, write{offset, k.length})
	}
	return writes[:k.writes/5], writes[k.writes/5:]
}

// change writes pages that no host has seen through the device of the guest on h.
func (b *bench) change(h *lab.Host, writes []write) {
	const command = `qemu-monitor-command --hmp guest 'qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend "%s"';`
	region := rand.Uint64()
	var commands strings.Builder
	for i, w := range writes {
		data := make([]byte, w.length)
		for at := int64(0); at < w.length; at += pattern.PageSize {
			pattern.Page{Region: region, Address: uint64(w.offset + at)}.Fill(data[at:])
		}
		file := fmt.Sprint(pieceFile, "-", i)
		b.must(os.WriteFile(h.Path(file), data, 0o644))
		fmt.Fprintf(&commands, command, fmt.Sprintf("write -q -s %s %d %d", file, w.offset, w.length))
	}
	fmt.Fprintf(&commands, command, "flush")
	// qemu-io complains only in QEMU's log.
	b.sh(h, `virsh "$1"; rm "$2"-*; ! grep -e 'write failed' -e "$2" /var/log/libvirt/qemu/guest.log >&2`, commands.String(), pieceFile)
}
