package destination

import (
	"testing"

	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
)

func TestBitmapsOfACopiedFileAreNotAskedFor(t *testing.T) {
	layer := func(target string, isTop bool, action protocol.Action) *plan.Layer {
		disk := &protocol.DiskOffer{Target: target}
		return &plan.Layer{LayerPlan: protocol.LayerPlan{Action: action}, Disk: disk, IsTop: isTop}
	}
	layers := []*plan.Layer{
		layer("vda", true, protocol.CopyFile),
		layer("vdb", true, protocol.Mirror),
		layer("vdb", false, protocol.CopyFile),
		layer("vdc", true, protocol.Share),
		layer("vdd", true, protocol.CopyFile),
	}
	cookieWith := func(targets ...string) string {
		cookie := "<qemu-migration><nbd><disk target='vda' capacity='1'/></nbd><blockDirtyBitmaps>"
		for _, target := range targets {
			cookie += "<disk target='" + target + "'>\n<bitmap name='since' alias='libvirt-since'/>\n</disk>"
		}
		return cookie + "</blockDirtyBitmaps></qemu-migration>\x00"
	}
	got := withoutBitmapsOfCopiedFiles([]byte(cookieWith("vda", "vdb", "vdc", "vdd")), layers)
	if want := cookieWith("vdb", "vdc"); string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
