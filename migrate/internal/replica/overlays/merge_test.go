package overlays

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/ownership"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/local"
)

const uuid = "9e1b89e0-b6cc-3599-3e47-44a521cb58d9"

func TestMain(m *testing.M) { hosttest.RunWithoutLibvirt(m) }

// A guest has no QEMU. Its raw image is full of ones, and it has written twos to the start of its overlay.
type guest struct {
	t       *testing.T
	host    *local.Host
	libvirt *hosttest.Libvirt
	image   string
}

func newGuest(t *testing.T, overlay ownership.Overlay) *guest {
	t.Helper()
	g := &guest{t, hosttest.NewHost(t), hosttest.NewLibvirt(t), filepath.Join(t.TempDir(), "disk.img")}
	g.sh(`truncate -s 1M "$IMAGE"; qemu-io -f raw -c 'write -P 1 0 1M' "$IMAGE"; touch -d '1 minute ago' "$IMAGE"
		qemu-img create -f qcow2 -b "$IMAGE" -F raw "$OVERLAY"; qemu-io -c 'write -P 2 0 4k' "$OVERLAY"`)
	overlay.Image, overlay.Format = g.image, "raw"
	hosttest.Must(t, g.host.Guests().Edit(uuid, func(record *ownership.GuestRecord) {
		record.Overlays = []ownership.Overlay{overlay}
	}))
	return g
}

func (g *guest) sh(script string) {
	g.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Env = append(os.Environ(), "IMAGE="+g.image, "OVERLAY="+g.image+domxml.OverlaySuffix)
	if out, err := cmd.CombinedOutput(); err != nil {
		g.t.Fatalf("%s: %v: %s", script, err, out)
	}
}

// define gives the guest files above its image, by their suffixes from the top down.
func (g *guest) define(suffixes ...string) {
	document := fmt.Sprintf(`<domain type='qemu'><name>g</name><uuid>%s</uuid><devices><disk type='file' device='disk'>
		<driver name='qemu' type='raw'/><source file='%s'/><target dev='vda'/></disk></devices></domain>`, uuid, g.image)
	stack := domxml.Stack{Image: domxml.Source{Path: g.image}}
	for _, suffix := range suffixes {
		stack.Layers = append(stack.Layers, g.image+suffix)
	}
	if len(suffixes) > 0 {
		var err error
		document, err = domxml.WithOverlays(document, []domxml.Stack{stack})
		hosttest.Must(g.t, err)
	}
	g.libvirt.Define(document)
}

func (g *guest) merge() error { return Merge(g.t.Context(), g.host, uuid) }

// expectMerged takes the pattern that the image must begin with.
func (g *guest) expectMerged(pattern int) {
	g.t.Helper()
	hosttest.Must(g.t, g.merge())
	g.sh(fmt.Sprintf(`[ ! -e "$OVERLAY" ]; qemu-io -f raw -c 'read -P %d 0 4k' -c 'read -P 1 4k 1020k' "$IMAGE"`, pattern))
	if stored := g.libvirt.Domain().StoredXML; strings.Contains(stored, domxml.OverlaySuffix) {
		g.t.Errorf("the definition is still %s", stored)
	}
}

func (g *guest) expectRefusal(words string) {
	g.t.Helper()
	if err := g.merge(); err == nil || !strings.Contains(err.Error(), words) {
		g.t.Errorf("got %v, want %q", err, words)
	}
	g.sh(`qemu-io -r -c 'read -P 2 0 4k' "$OVERLAY"; qemu-io -f raw -c 'read -P 1 0 1M' "$IMAGE"`)
}

func TestAStoppedGuestGoesBackToItsImageWithItsWrites(t *testing.T) {
	g := newGuest(t, ownership.Overlay{})
	g.define(domxml.OverlaySuffix)
	g.libvirt.Refuse(hosttest.DefineXML, "no room")
	if err := g.merge(); err == nil {
		t.Fatal("the merge ends while the definition names the overlay")
	}
	g.sh(`[ -e "$OVERLAY" ]`)
	g.libvirt.Before(hosttest.DefineXML, nil)
	g.expectMerged(2)
}

func TestTheDiskOfAGuestThatHasLeftGetsItsLastWrites(t *testing.T) {
	newGuest(t, ownership.Overlay{}).expectMerged(2)
}

func TestAMergeThatWasCutOffIsRepeated(t *testing.T) {
	g := newGuest(t, ownership.Overlay{IsMerging: true})
	g.sh(`qemu-io -f raw -c 'write -P 2 0 1k' "$IMAGE"; touch -d '1 minute' "$IMAGE"`)
	g.expectMerged(2)
}

func TestAnOverlayIsNotMergedOverLaterWrites(t *testing.T) {
	g := newGuest(t, ownership.Overlay{IsMerging: true, MayHavePivoted: true})
	g.define()
	g.sh(`qemu-io -f raw -c 'write -P 3 0 4k' "$IMAGE"`)
	g.expectMerged(3)
}

func TestAnOverlayThatWasNeverMadeIsForgotten(t *testing.T) {
	g := newGuest(t, ownership.Overlay{})
	g.define()
	g.sh(`rm "$OVERLAY"`)
	g.expectMerged(1)
}

func TestAMergeThatMightLoseWritesIsLeftToTheOperator(t *testing.T) {
	t.Run("the image has been used alone", func(t *testing.T) {
		g := newGuest(t, ownership.Overlay{})
		g.define()
		g.sh(`touch -d '1 minute' "$IMAGE"`)
		g.expectRefusal("has been used without")
	})
	t.Run("undefined during the pivot", func(t *testing.T) {
		g := newGuest(t, ownership.Overlay{IsMerging: true, MayHavePivoted: true})
		g.expectRefusal("to accept that, remove")
		g.sh(`rm "$OVERLAY"`)
		g.expectMerged(1)
	})
	t.Run("a snapshot above the overlay", func(t *testing.T) {
		g := newGuest(t, ownership.Overlay{})
		g.define(".snapshot", domxml.OverlaySuffix)
		g.expectRefusal("has had a snapshot")
	})
}

func TestOverlaysStayWhileAMoveHasTheGuest(t *testing.T) {
	g := newGuest(t, ownership.Overlay{})
	g.define(domxml.OverlaySuffix)
	hosttest.Must(t, g.host.Guests().Edit(uuid, func(record *ownership.GuestRecord) { record.Move = &ownership.Move{ID: "1"} }))
	if err := g.merge(); !errors.Is(err, ownership.ErrHasOverlays) {
		t.Errorf("got %v", err)
	}
	g.sh(`qemu-io -f raw -c 'read -P 1 0 1M' "$IMAGE"`)
}
