package disks

import (
	"time"
)

// libvirt starts a guest's mirrors one after the other. For each, a newer QEMU first waits for every write that
// the earlier ones have in flight, 16 MiB each, and holds its big lock meanwhile. If those writes waited for the
// link, or for the handoff's turn, the guest would freeze and libvirt could not abort. So until the last mirror
// has started, writes go to the overflow file and are answered at once.

// silentMirror is how soon after connecting a mirror writes, unless it has nothing to copy.
const silentMirror = 2 * time.Second

// areMirrorsStarting is never true for the writes of a guest's only mirror.
func (d *Sender) areMirrorsStarting() bool {
	if d.MemoryBegun.IsSet() {
		return false
	}
	for _, l := range d.layers {
		if !l.hasMirror() || l.hasWritten.Load() {
			continue
		}
		if connected := l.connected.Load(); connected == nil || time.Since(*connected) < silentMirror {
			return true
		}
	}
	return false
}

// writeToOverflow may fail after it has queued a part. The same write may then be queued in the usual way.
func (d *Sender) writeToOverflow(l *layer, offset int64, data []byte) error {
	overflow, err := d.overflow()
	if err != nil {
		return err
	}
	for piece := range pieces(offset, int64(len(data))) {
		place, err := overflow.put(data[piece.Offset-offset:][:piece.Length])
		if err != nil {
			return err
		}
		if err := d.mirrors.addAtOnce(&change{layer: l, Extent: piece, overflowed: &place}); err != nil {
			return err
		}
	}
	return nil
}
