package plan

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"slices"

	"handoff/internal/qcow2"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A qcow2 image may hold more than its guest sees: internal snapshots, and the bitmaps of checkpoints. We call
// those its metadata, and the protocol has their digest in the field History. After an external snapshot, a checkpoint
// has a bitmap in each layer, with the writes to that layer. libvirt cannot tell that a backing file's is missing, and
// would make an incremental backup without those writes. So a file at the destination stands for a backing file only
// if it has the same metadata too.

var (
	errBackfillLosesBitmaps = errors.New("its backing files hold part of its checkpoints, " +
		"and the destination cannot use them, so an incremental backup would miss writes; " +
		"migrate with --copy-storage-all, which merges them, or delete the checkpoints")
	errPeerIgnoresBitmaps = errors.New("it holds part of the guest's checkpoints, " +
		"and the destination's release of Handoff would use its own file without them; " +
		"upgrade Handoff there, or delete the checkpoints")
)

// metadataOf returns the digest "" for an image without any.
func metadataOf(tracker *storage.Tracker, layer storage.Layer) (digest string, hasBitmaps bool, err error) {
	if layer.Format != storage.QCOW2 {
		return "", false, nil
	}
	file, err := tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return "", false, err
	}
	defer file.Close()
	digest, err = qcow2.DigestMetadata(file)
	if err != nil {
		return "", false, fmt.Errorf("read %s: %w", layer.Path, err)
	}
	return digest, qcow2.Peek(file).HasBitmaps, nil
}

func (c chain) hasMetadata() bool {
	return slices.ContainsFunc(c, func(l *Layer) bool { return l.Offer.History != "" })
}

// lacksMetadata reports whether the source's file has metadata that the one here does not.
func (p *decision) lacksMetadata(layer *Layer) bool {
	if layer.Offer.History == "" {
		return false
	}
	own, _, err := metadataOf(p.Tracker, layer.Offer.Layer)
	return err != nil || own != layer.Offer.History
}

// contentWithMetadata tells apart the first layers of two chains that show the same content.
func (c chain) contentWithMetadata() string {
	content := string(c[0].Offer.Content)
	if content == "" || !c.hasMetadata() {
		return content
	}
	for _, layer := range c {
		content += " " + layer.Offer.History
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(content)))
}

// checkBitmaps fails if the plan for the first of these layers would leave any of their bitmaps behind.
func (c Checker) checkBitmaps(disk *protocol.DiskOffer, depth int, plan protocol.LayerPlan) error {
	areMerged := c.FullCopy && disk.Method == protocol.Mirrored
	hasBitmaps := slices.ContainsFunc(disk.Layers[depth:], func(l protocol.LayerOffer) bool { return l.HasBitmaps })
	switch {
	case areMerged || !hasBitmaps:
		return nil
	case plan.Backfill:
		return errBackfillLosesBitmaps
	case plan.Action == protocol.Compare && isReadable(disk.Layers[depth:]) && !c.Extensions.Has(protocol.ImageHistory):
		return errPeerIgnoresBitmaps
	}
	return nil
}
