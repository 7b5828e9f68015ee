package image

import (
	"context"
	"os"
	"strconv"
)

// Resize gives a qcow2 image that no QEMU has open another size, durably. It drops what lies beyond a smaller one.
func Resize(ctx context.Context, path string, size int64) error {
	_, err := runQEMUImg(ctx, "", 0, "resize", "-q", "--shrink", "-f", string(QCOW2), path, strconv.FormatInt(size, 10))
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

// MergeDown makes a qcow2 overlay's backing file read as the overlay does, which has the given size. The overlay stays
// as it is, so after a crash this can be repeated.
func MergeDown(ctx context.Context, overlay, backing string, size int64) error {
	if _, err := runQEMUImg(ctx, "", 0, "commit", "-q", "-d", "-f", string(QCOW2), overlay); err != nil {
		return err
	}
	return Resize(ctx, backing, size)
}
