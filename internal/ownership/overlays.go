package ownership

import (
	"context"
	"errors"
)

// ErrHasOverlays means that a guest's disks are not yet as they were before a move by its replica.
var ErrHasOverlays = errors.New("the overlays of its last move or promotion are still being merged into its disks")

// An Overlay takes the writes to a disk during a move by a replica, or after a promotion. It is then merged into the
// disk's image. Its path is the image's with domxml.OverlaySuffix.
type Overlay struct {
	Image  string `json:"image"`
	Format string `json:"format"`
	// Base is the image's other name among a replica's files, if that replica's layers lie between the two.
	Base string `json:"base,omitempty"`
	// Kept is the ID of the replica that the guest was promoted from, if it was. Base is then among links to that
	// replica's files, and nothing is merged until the replica has a copy of it.
	Kept string `json:"kept,omitempty"`
	// IsEncrypted means that only the guest's QEMU has the key.
	IsEncrypted bool `json:"encrypted,omitempty"`
	// Bitmap is to record the writes to the image, if it is not "".
	Bitmap string `json:"bitmap,omitempty"`
	// IsMerging means that Handoff may have written some of the overlay to the image.
	IsMerging bool `json:"merging,omitempty"`
	// MayHavePivoted means that the guest may have gone back to the image, so that the overlay is out of date.
	MayHavePivoted bool `json:"may_have_pivoted,omitempty"`
}

// ConsumesReplica reports whether a replica's base becomes the image, which is the end of that replica.
func (o Overlay) ConsumesReplica() bool { return o.Base != "" && o.Kept == "" }

// LockMerge is for whoever merges a guest's overlays. It does not wait. The guest cannot start meanwhile.
func (s Store) LockMerge(ctx context.Context, uuid string) (*Lock, error) {
	return s.lockByte(ctx, uuid, mergeByte, 0)
}

// IsMerging reports whether anything has that lock.
func (s Store) IsMerging(uuid string) bool { return s.isHeld(uuid, mergeByte) }

// CheckNoOverlays fails until those of the guest's last move have been merged.
func (r GuestRecord) CheckNoOverlays() error {
	if len(r.Overlays) > 0 {
		return ErrHasOverlays
	}
	return nil
}
