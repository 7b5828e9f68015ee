package plan

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// replicated returns a guest whose disk is to come from the point that its replica is at.
func (p pair) replicated(t *testing.T) (Guest, *store.Disk) {
	t.Helper()
	offer := p.describe(t, protocol.Mirrored)
	offer.IsInReplica = true
	return Guest{
		Definition: &domxml.Definition{UUID: uuid, Disks: []domxml.Disk{diskIn(p.destination)}},
		Disks:      []protocol.DiskOffer{offer}, Point: "7",
		Replica: &store.Copy{Directory: p.destination, Point: "7", IsOwners: true},
	}, &store.Disk{Base: storage.Layer{Format: storage.QCOW2}, Layers: []string{"layer"}, Size: offer.Layers[0].Size}
}

func TestADiskComesFromItsReplicaOnlyAtTheLastRoundsPoint(t *testing.T) {
	for name, c := range map[string]struct {
		destination string
		change      func(*Guest, *store.Disk)
		want        string
	}{
		"nothing has changed": {},
		"a check before any point": {change: func(g *Guest, d *store.Disk) {
			g.IsCheck, g.Point, g.Replica.Point, d.Layers = true, "", "", nil
		}},
		"a later point":  {change: func(g *Guest, _ *store.Disk) { g.Replica.Point = "8" }, want: "has changed"},
		"no point":       {change: func(g *Guest, _ *store.Disk) { g.Point, g.Replica.Point = "", "" }, want: "has changed"},
		"another size":   {change: func(_ *Guest, d *store.Disk) { d.Size *= 2 }, want: "has changed"},
		"no layer":       {change: func(_ *Guest, d *store.Disk) { d.Layers = nil }, want: "has changed"},
		"another peer's": {change: func(g *Guest, _ *store.Disk) { g.Replica.IsOwners = false }, want: "no replica"},
		"another format": {change: func(_ *Guest, d *store.Disk) { d.Base.Format = storage.Raw }, want: "was a raw one"},
		"an unfit base":  {change: func(_ *Guest, d *store.Disk) { d.Obstacle = errors.New("unfit") }, want: "unfit"},
		"another template": {
			change: func(_ *Guest, d *store.Disk) { d.Template = &storage.Layer{Path: "/other"} }, want: "no longer lies over",
		},
		"a file in the way":     {destination: `echo precious >top`, want: "in the way"},
		"an overlay in the way": {destination: `echo precious >top` + domxml.OverlaySuffix, want: "in the way"},
		"a shared disk":         {destination: `ln "$SOURCE/base" "$SOURCE/top" .`, want: "is shared"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, c.destination)
			guest, disk := p.replicated(t)
			if c.change != nil {
				c.change(&guest, disk)
			}
			guest.Replica.Disks = map[string]store.Disk{"vda": *disk}
			layers, obstacles := p.planner.Decide(t.Context(), guest)
			if err := errors.Join(obstacles...); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
				t.Fatalf("got %v, want %q", err, c.want)
			}
			if c.want != "" {
				return
			}
			for depth, layer := range layers {
				if err := p.checker.Check(t.Context(), &guest.Disks[0], depth, layer.LayerPlan); err != nil {
					t.Errorf("the source refuses layer %d: %v", depth, err)
				}
			}
			if want := filepath.Join(p.destination, "top"+domxml.OverlaySuffix); layers[0].OverlayPath != want {
				t.Errorf("the overlay is %s, want %s", layers[0].OverlayPath, want)
			}
			if made, _ := os.ReadDir(p.destination); len(made) > 0 {
				t.Errorf("the plan has made %v", made)
			}
		})
	}
}

// A peer that ignored the replica would put the mirror of an overlay into an empty image.
func TestSourceTakesNoPlanThatIgnoresTheReplica(t *testing.T) {
	p := newPair(t, `:`)
	guest, _ := p.replicated(t)
	for _, plan := range []protocol.LayerPlan{
		{Action: protocol.Mirror},
		{Action: protocol.Skip, IsFromReplica: true},
		{Action: protocol.Mirror, IsFromReplica: true, Backfill: true},
	} {
		if err := p.checker.Check(t.Context(), &guest.Disks[0], 0, plan); err == nil {
			t.Errorf("the source takes %+v", plan)
		}
	}
}
