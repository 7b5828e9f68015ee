package disks

import (
	"bytes"
	"net"
	"testing"

	"handoff/internal/sharing"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/nbd"
	"handoff/storage"
)

const (
	diskSize  = 1 << 20
	thinChunk = 64 << 10
	oldData   = 0xee
)

// An unzeroedVolume is a thin one in a pool that does not zero new chunks.
type unzeroedVolume struct {
	content     [diskSize]byte
	provisioned [diskSize / thinChunk]bool
}

func (*unzeroedVolume) Size() int64 { return diskSize }

func (v *unzeroedVolume) Write(offset int64, data []byte) error {
	for chunk := offset / thinChunk; chunk*thinChunk < offset+int64(len(data)); chunk++ {
		if !v.provisioned[chunk] {
			copy(v.content[chunk*thinChunk:], bytes.Repeat([]byte{oldData}, thinChunk))
			v.provisioned[chunk] = true
		}
	}
	copy(v.content[offset:], data)
	return nil
}

func (v *unzeroedVolume) Zero(offset, length int64) error {
	return v.Write(offset, make([]byte, length))
}

// newDeviceMirror plans all of a disk for a separate device that reads as zeroes.
func newDeviceMirror(path string, size int64) *layer {
	return &layer{Layer: &plan.Layer{
		LayerPlan: protocol.LayerPlan{
			Action: protocol.Mirror, Path: path, Verdict: &sharing.Verdict{Relation: sharing.Separate},
		},
		Offer: protocol.LayerOffer{
			Info: storage.Info{Layer: storage.Layer{Path: path, Format: storage.Raw}, Size: size},
		},
		Disk:  &protocol.DiskOffer{Target: "vda", Writable: true},
		IsTop: true, IsWhole: true, Target: plan.BlankDevice, Unchanged: func() bool { return true },
	}}
}

// mirrorInto sends a disk's blocks that are not zeroes, with export in QEMU's place.
func mirrorInto(t *testing.T, l *layer, export nbd.Export, disk []byte) {
	t.Helper()
	ours, theirs := net.Pipe()
	go func() { _ = nbd.Serve(theirs, func(string) nbd.Export { return export }) }()
	client, err := nbd.NewClient(ours, "vda")
	if err != nil {
		t.Fatal(err)
	}
	receiver := &Receiver{layers: []*layer{l}}
	if err := receiver.OpenMirrors(map[*plan.Layer]*nbd.Client{l.Layer: client}); err != nil {
		t.Fatal(err)
	}
	for at := 0; at < len(disk); at += 4096 {
		if disk[at] == 0 {
			continue
		}
		if err := l.writer.Write(int64(at), disk[at:at+4096]); err != nil {
			t.Fatal(err)
		}
	}
	if err := receiver.WriteDeferredZeroes(false); err != nil {
		t.Fatal(err)
	}
	if err := receiver.FinishMirrors(); err != nil {
		t.Fatal(err)
	}
}

// sparseDisk has data in one block of its fourth chunk.
func sparseDisk(size int64) []byte {
	disk := make([]byte, size)
	copy(disk[3*thinChunk+8192:], bytes.Repeat([]byte{1}, 4096))
	return disk
}

func TestDeviceThatReadsAsZeroesGetsTheDisksZeroes(t *testing.T) {
	for name, disk := range map[string][]byte{"sparse": sparseDisk(diskSize), "empty": make([]byte, diskSize)} {
		volume := &unzeroedVolume{}
		mirrorInto(t, newDeviceMirror("/dev/vg/g", diskSize), volume, disk)
		if err := volume.Write(9*thinChunk, disk[9*thinChunk:][:512]); err != nil { // The guest goes on writing.
			t.Fatal(err)
		}
		if !bytes.Equal(volume.content[:], disk) {
			shown := bytes.Count(volume.content[:], []byte{oldData})
			t.Errorf("%s: the volume shows %d bytes of the pool's old data", name, shown)
		}
	}
}
