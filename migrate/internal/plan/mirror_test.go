package plan

import (
	"testing"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
)

func TestPreparedOverlayThatReadsAsZeroesIsNotTakenForNew(t *testing.T) {
	// Handoff makes no image in a slice of a file, so QEMU fills the one that is there.
	inSlice := func(dir string) domxml.Disk {
		disk := diskIn(dir)
		disk.Slice = &domxml.Slice{Size: 1 << 20}
		return disk
	}
	for change, needsAll := range map[string]bool{`:`: false, `qemu-io top -c "write -z 0 64k"`: true} {
		p := newPair(t, `cp "$SOURCE/base" .; overlay; `+change)
		layers, err := p.planDisk(t, inSlice, protocol.Mirrored, false)
		if err != nil {
			t.Fatal(err)
		}
		if top := layers[0]; top.Target != Prepared || top.Backfill != needsAll {
			t.Errorf("after %q, the target is of kind %d, and its backfill is %t", change, top.Target, top.Backfill)
		}
	}
}
