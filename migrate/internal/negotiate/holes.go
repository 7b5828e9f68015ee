package negotiate

import (
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// QEMU's mirror reads every cluster that a qcow2 image has preallocated, and a round skips those that are holes. But a
// round is slower with data, and the guest's memory is not deduplicated against it. So the holes must far outweigh that.
const (
	leastHoles   = 4 << 30
	holesPerData = 128
)

// isMostlyHoles reports whether a guest's disks are quicker to send in a round than by their mirrors. It takes the plan
// for each of their layers.
func isMostlyHoles(disks []protocol.DiskOffer, plans []protocol.LayerPlan) bool {
	var holes, data int64
	for _, disk := range disks {
		if len(disk.Layers) > len(plans) {
			return false
		}
		own := plans[:len(disk.Layers)]
		plans = plans[len(own):]
		if !disk.Writable || disk.IsState {
			continue
		}
		// A round would copy a shared disk too, and might flatten a chain.
		if len(own) != 1 || own[0].Action != protocol.Mirror {
			return false
		}
		image := disk.Layers[0].Info
		data += image.Allocated
		if image.Format == storage.QCOW2 {
			holes += max(0, image.FileSize-image.Allocated)
		}
	}
	return holes >= max(leastHoles, holesPerData*data)
}
