package image

import (
	"context"
	"os"
	"strconv"
)

// Resize gives an image that no QEMU has open another size, durably. It drops what lies beyond a smaller one.
func Resize(ctx context.Context, layer Layer, size int64) error {
	args := []string{"resize", "-q", "--shrink", "-f", string(layer.Format), layer.Path, strconv.FormatInt(size, 10)}
	if _, err := runQEMUImg(ctx, "", 0, args...); err != nil {
		return err
	}
	file, err := os.Open(layer.Path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

// MergeDown makes one of a qcow2 overlay's backing files read as the overlay does, which has the given size. The
// overlay and the files between stay as they are, so after a crash this can be repeated.
func MergeDown(ctx context.Context, overlay string, backing Layer, size int64) error {
	args := []string{"commit", "-q", "-d", "-b", backing.Path, "-f", string(QCOW2), overlay}
	if _, err := runQEMUImg(ctx, "", 0, args...); err != nil {
		return err
	}
	return Resize(ctx, backing, size)
}
