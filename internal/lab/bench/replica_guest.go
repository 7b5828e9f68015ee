package main

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"handoff/internal/control"
	"handoff/internal/lab"
	"handoff/internal/lab/pattern"
)

// pieceFile carries data to qemu-io, which writes it to an image of any format.
const pieceFile = "/run/piece"

// A filler makes the data that belongs at an offset of a disk.
type filler func(data []byte, offset int64)

// withPages compresses about 4 to 1, and repeats no block.
func withPages(data []byte, offset int64) {
	for at := 0; at < len(data); at += pattern.PageSize {
		pattern.Page{Address: uint64(offset) + uint64(at)}.Fill(data[at:])
	}
}

func withNoise(data []byte, _ int64) { rand.Read(data) }

// pieceSize is the length of each run of data on a disk.
const pieceSize = 32 * mib

// placeOf returns the offset at which createDisk puts a byte of the data.
func placeOf(position, size, data int64) int64 {
	inPiece := position % pieceSize
	return (position-inPiece)/mib*(size/mib)/(data/mib)*mib + inPiece
}

// createDisk spreads the data evenly over a new image on A.
func (b *bench) createDisk(disk lab.Disk, size, data int64, fill filler) {
	b.sh(b.A, `qemu-img create -q -f "$2" "$1" "$3"`, disk.Path, disk.Format, fmt.Sprint(size))
	buffer := make([]byte, pieceSize)
	for written := int64(0); written < data; written += pieceSize {
		piece := buffer[:min(pieceSize, data-written)]
		offset := placeOf(written, size, data)
		fill(piece, offset)
		b.must(os.WriteFile(b.A.Path(pieceFile), piece, 0o644))
		b.sh(b.A, `qemu-io -f "$2" -t unsafe -c "$3" "$1"`, disk.Path, disk.Format, writeCommand(piece, offset))
	}
	b.sh(b.A, `sync "$1"`, disk.Path)
}

func writeCommand(piece []byte, offset int64) string {
	return fmt.Sprintf("write -s %s %d %d", pieceFile, offset, len(piece))
}

// writeInGuest goes through the guest's own device.
func (b *bench) writeInGuest(piece []byte, offset int64) {
	const device = "/machine/peripheral/virtio-disk0/virtio-backend"
	b.must(os.WriteFile(b.A.Path(pieceFile), piece, 0o644))
	b.sh(b.A, `virsh qemu-monitor-command --hmp guest "qemu-io -d $1 \"$2\""`, device, writeCommand(piece, offset))
}

// startBare starts a guest that has no operating system, and so never writes.
func (b *bench) startBare(disk lab.Disk) {
	g := b.newGuest(lab.Spec{Name: "guest", MemoryMiB: 16, Disks: []lab.Disk{disk}})
	b.sh(b.A, `virsh define "$1"; virsh start guest`, g.XML)
}

// addReplica has an interval so long that the only rounds after the first are those that we ask for.
func (b *bench) addReplica() { b.sh(b.A, `handoff replica add guest b --every 24h`) }

func (b *bench) removeReplica() {
	b.sh(b.A, `handoff replica remove guest`)
	b.sh(b.B, `handoff replica discard guest --force`)
}

// syncReplica returns the bytes on the link, in both directions, and the time of the whole command.
func (b *bench) syncReplica() (bytes int64, took time.Duration) {
	before := b.linkBytes()
	began := time.Now()
	b.sh(b.A, `handoff replica sync guest`)
	took = time.Since(began)
	return b.linkBytes() - before, took
}

// checkReplica fails unless the newest point equals the disk of a guest that is not writing.
func (b *bench) checkReplica(disk string) {
	var points []control.RecoveryPoint
	b.must(json.Unmarshal([]byte(b.sh(b.B, `handoff replica points guest --json`)), &points))
	if len(points) == 0 {
		b.must(errors.New("the replica has no point"))
	}
	flat := filepath.Join(b.Dir, "flat.qcow2")
	b.sh(b.A, `qemu-img convert -U -O qcow2 "$1" "$2"`, disk, flat)
	b.sh(b.B, `qemu-img compare -U "$1" "$2" >&2; rm "$2"`, points[len(points)-1].Disks["vda"], flat)
}
