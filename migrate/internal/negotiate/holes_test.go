package negotiate

import (
	"testing"

	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

func TestOnlyDisksThatAreMostlyHolesAreSentInARound(t *testing.T) {
	const mib, gib = 1 << 20, 1 << 30
	image := func(format storage.Format, fileSize, allocated int64) protocol.LayerOffer {
		return protocol.LayerOffer{Info: storage.Info{Layer: storage.Layer{Format: format}, FileSize: fileSize, Allocated: allocated}}
	}
	writable := func(layers ...protocol.LayerOffer) protocol.DiskOffer {
		return protocol.DiskOffer{Writable: true, Layers: layers}
	}
	empty := image(storage.QCOW2, 20*gib, 8*mib)
	cdrom := protocol.DiskOffer{Layers: []protocol.LayerOffer{image(storage.Raw, gib, gib)}}
	mirror, skip := protocol.LayerPlan{Action: protocol.Mirror}, protocol.LayerPlan{Action: protocol.Skip}
	type (
		disks = []protocol.DiskOffer
		plans = []protocol.LayerPlan
	)
	for name, c := range map[string]struct {
		disks disks
		plans plans
		want  bool
	}{
		"preallocated":           {disks{writable(empty)}, plans{mirror}, true},
		"after a CD-ROM":         {disks{cdrom, writable(empty)}, plans{skip, mirror}, true},
		"small":                  {disks{writable(image(storage.QCOW2, gib, mib))}, plans{mirror}, false},
		"with a system on it":    {disks{writable(image(storage.QCOW2, 20*gib, 2*gib))}, plans{mirror}, false},
		"raw":                    {disks{writable(image(storage.Raw, 20*gib, 8*mib))}, plans{mirror}, false},
		"beside a shared disk":   {disks{writable(empty), writable(empty)}, plans{mirror, skip}, false},
		"over a backing file":    {disks{writable(empty, empty)}, plans{mirror, skip}, false},
		"with too few decisions": {disks{writable(empty)}, nil, false},
	} {
		if got := isMostlyHoles(c.disks, c.plans); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
