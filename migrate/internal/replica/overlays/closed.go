package overlays

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/storage"
)

// This file merges the overlays that no QEMU has open.

// mergeClosed takes the stored definition of a guest that is shut off, or "" for one that is not defined.
func (m *merge) mergeClosed(ctx context.Context, overlays []ownership.Overlay, stored string) error {
	definition := &domxml.Definition{}
	if stored != "" {
		var err error
		if definition, err = domxml.ParseDefinition(stored); err != nil {
			return err
		}
	}
	for _, overlay := range overlays {
		disk := diskWith(definition, overlay)
		var err error
		switch {
		case disk != nil && disk.Path != pathOf(overlay):
			err = fmt.Errorf("disk %s has had a snapshot meanwhile, so the guest must be started for that", disk.Target)
		case disk != nil:
			err = m.mergeFiles(overlay)
		case stored == "" && overlay.MayHavePivoted && hasWrites(overlay):
			err = fmt.Errorf("the guest was undefined as it went back to %s, which lacks at most its last writes; "+
				"to accept that, remove %s", overlay.Image, pathOf(overlay))
		default:
			err = m.mergeUnnamed(overlay)
		}
		if err != nil {
			return err
		}
	}
	return virt.WithDomain(ctx, m.uuid, func(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
		if domain == nil {
			return nil
		}
		// Only a host without the hook lets it start meanwhile.
		if state != virt.Off {
			return errors.New("the guest has been started meanwhile")
		}
		return m.redefine(conn, domain)
	})
}

// mergeUnnamed is for an overlay that the guest does not have: it has left, or has given the disk up, or has gone back
// to the image.
func (m *merge) mergeUnnamed(overlay ownership.Overlay) error {
	if overlay.MayHavePivoted || !hasWrites(overlay) {
		return nil
	}
	if storage.InUse(overlay.Image) || !overlay.IsMerging && isNewer(overlay.Image, pathOf(overlay)) {
		return fmt.Errorf("%s has been used without %s, which may have writes that it lacks; "+
			"save what you need from that file, and remove it", overlay.Image, pathOf(overlay))
	}
	return m.mergeFiles(overlay)
}

func isNewer(path, other string) bool {
	stat, err := os.Stat(path)
	otherStat, otherErr := os.Stat(other)
	return err == nil && otherErr == nil && stat.ModTime().After(otherStat.ModTime())
}

// hasWrites is false only if the overlay is gone, or reads as its image does. A snapshot that fails can leave such a
// file.
func hasWrites(overlay ownership.Overlay) bool {
	stat, err := os.Stat(pathOf(overlay))
	if owned.IsGone(err) || err == nil && stat.Size() == 0 {
		return false
	}
	own, ownErr := storage.Inspect(storage.Layer{Path: pathOf(overlay), Format: storage.QCOW2})
	image, imageErr := storage.Inspect(storage.Layer{Path: overlay.Image, Format: storage.Format(overlay.Format)})
	if overlay.Base != "" || ownErr != nil || imageErr != nil || own.Size != image.Size {
		return true
	}
	isWritten, err := storage.HidesBacking(own.Layer)
	return isWritten || err != nil
}

func (m *merge) mergeFiles(overlay ownership.Overlay) error {
	if !hasWrites(overlay) {
		return nil
	}
	if overlay.IsEncrypted {
		return fmt.Errorf("%s is encrypted, so the guest must be started for that", pathOf(overlay))
	}
	info, err := storage.Inspect(storage.Layer{Path: pathOf(overlay), Format: storage.QCOW2})
	if err != nil {
		return err
	}
	if err := m.noteMerging(overlay); err != nil {
		return err
	}
	image := storage.Layer{Path: overlay.Image, Format: storage.Format(overlay.Format)}
	if overlay.Base != "" {
		image.Path = overlay.Base
	}
	return storage.MergeDown(m.host.Lifetime, info.Path, image, info.Size)
}

func (m *merge) redefine(conn *virt.Conn, domain *virt.Domain) error {
	if err := redefineSnapshots(domain); err != nil {
		m.host.Log.WithError(err).WithField("domain", domain.Name()).Warn("a snapshot may still name an overlay that is gone")
	}
	stored, err := domain.StoredXML()
	if err != nil {
		return err
	}
	plain, err := domxml.WithoutOverlays(stored)
	if err != nil || plain == stored {
		return err
	}
	return conn.Define(plain)
}

// redefineSnapshots is for those that were taken while the guest had overlays.
func redefineSnapshots(domain *virt.Domain) error {
	records, err := domain.Records()
	if err != nil {
		return err
	}
	isPlain := func(record domxml.SnapshotRecord) bool { return !strings.Contains(record.XML, domxml.OverlaySuffix) }
	plain, err := domxml.Records{Snapshots: slices.DeleteFunc(records.Snapshots, isPlain)}.Edit(domxml.WithoutOverlays)
	if err != nil {
		return err
	}
	return domain.Redefine(plain)
}
