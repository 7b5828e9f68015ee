package round

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/overlays"
	"handoff/migrate/internal/replica/sums"
	"handoff/migrate/nbd"
	"handoff/storage"
)

// An overlaidGuest writes to overlays, and is read as it was when it got them. Its images keep their bitmaps, which
// go on recording when the overlays are merged into them. So a move that fails costs the replica nothing.
type overlaidGuest struct {
	// The description has the overlays.
	runningGuest
	// beneath has the names of the images' nodes.
	beneath []string
	instant time.Time
	files   map[string][]byte
}

func overlay(ctx context.Context, g runningGuest) (*overlaidGuest, error) {
	overlaid := &overlaidGuest{}
	err := g.whileIdle(ctx, func(_ *virt.Conn, domain *virt.Domain, nodes []virt.Node) (err error) {
		for _, node := range nodes {
			overlaid.beneath = append(overlaid.beneath, node.Name)
		}
		overlaid.files, err = g.readFiles(domain)
		return err
	})
	if err != nil {
		return nil, err
	}
	overlaid.instant = time.Now()
	if err := overlays.Add(g.host, g.definition.UUID, g.disks); err != nil {
		return nil, err
	}
	err = virt.WithDomain(ctx, g.definition.UUID, func(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return errChanged
		}
		now, err := g.withOverlays(conn, domain)
		overlaid.runningGuest = runningGuest{description: now, host: g.host}
		return err
	})
	return overlaid, err
}

// withOverlays fails unless each disk has its overlay right above the image that it had.
func (d *description) withOverlays(conn *virt.Conn, domain *virt.Domain) (*description, error) {
	definition, err := definitionOf(conn, domain)
	if err != nil {
		return nil, err
	}
	now := &description{definition: definition, offers: d.offers, isOfMove: true, tethers: d.tethers}
	for _, before := range d.disks {
		i := slices.IndexFunc(definition.Disks, func(disk domxml.Disk) bool {
			isAbove := len(disk.Backing) > 0 && disk.Backing[0].IsAt(before.Source)
			return disk.Target == before.Target && disk.Path == before.Path+domxml.OverlaySuffix && isAbove
		})
		if i < 0 {
			return nil, errChanged
		}
		now.disks = append(now.disks, definition.Disks[i])
	}
	return now, nil
}

// withImages is whileIdle with the nodes beneath the overlays.
func (g *overlaidGuest) withImages(ctx context.Context, use func(*virt.Conn, *virt.Domain, []virt.Node) error) error {
	return g.whileIdle(ctx, func(conn *virt.Conn, domain *virt.Domain, _ []virt.Node) error {
		all, err := domain.AllNodes()
		if err != nil {
			return err
		}
		var nodes []virt.Node
		for _, name := range g.beneath {
			i := slices.IndexFunc(all, func(node virt.Node) bool { return node.Name == name })
			if i < 0 {
				return errChanged
			}
			nodes = append(nodes, all[i])
		}
		return use(conn, domain, nodes)
	})
}

func (g *overlaidGuest) beginPass(ctx context.Context, states []protocol.DiskState) (string, []bool, error) {
	return g.beginPassOn(ctx, g.withImages, states)
}

func (g *overlaidGuest) capture(ctx context.Context, order captureOrder, use func(*capture) error) error {
	return g.withImages(context.WithoutCancel(ctx), func(conn *virt.Conn, domain *virt.Domain, nodes []virt.Node) error {
		if err := checkRecords(order, nodes); err != nil {
			return err
		}
		taken := &capture{instant: g.instant, files: g.files, isLasting: true, mustEnd: func() bool { return false }}
		if g.isUnchanged(nodes, order.states) {
			taken.disks = slices.Repeat([]diskView{stillDisk{}}, len(nodes))
			return use(taken)
		}
		// The backup is there only for its NBD server, on which the images are exported with their bitmaps.
		b := &backup{runningGuest: g.runningGuest, conn: conn, domain: domain, nodes: nodes}
		err := b.run(ctx, order, func(ofOverlays *capture) error {
			taken.mustEnd = ofOverlays.mustEnd
			return b.useImages(ctx, ofOverlays, taken, use)
		})
		return errors.Join(err, endBackup(context.WithoutCancel(ctx), g.definition.UUID))
	})
}

// isUnchanged reports whether there is nothing to read.
func (g *overlaidGuest) isUnchanged(nodes []virt.Node, states []protocol.DiskState) bool {
	for i, state := range states {
		isClean := func(b virt.Bitmap) bool { return b.Name == state.Since && b.DirtyBytes == 0 }
		if state.CompareFrom != g.offers[i].Size || !slices.ContainsFunc(nodes[i].Bitmaps, isClean) {
			return false
		}
	}
	return true
}

// useImages gives a capture the images' own content, in place of what the guest sees through the overlays.
func (b *backup) useImages(ctx context.Context, ofOverlays, taken *capture, use func(*capture) error) error {
	ctx, cancel := context.WithTimeout(ctx, longestBackup)
	defer cancel()
	for i, disk := range b.disks {
		image, err := b.openExport(ctx, bitmapPrefix+disk.Target, nbd.Allocation)
		if err != nil {
			return fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		defer image.Close()
		defer context.AfterFunc(ctx, image.Close)()
		if image.Size() != b.offers[i].Size {
			return errChanged
		}
		taken.disks = append(taken.disks, imageView{sums.Export{Reader: image}, ofOverlays.disks[i].changes})
	}
	return use(taken)
}

type imageView struct {
	sums.Export
	changesWithin func(storage.Extent) iter.Seq2[storage.Extent, error]
}

func (v imageView) changes(within storage.Extent) iter.Seq2[storage.Extent, error] {
	return v.changesWithin(within)
}
