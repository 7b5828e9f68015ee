package image

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

// Resize gives an image that no QEMU has open another size, durably. It drops what lies beyond a smaller one.
func (k Key) Resize(ctx context.Context, layer Layer, size int64) error {
	args := slices.Concat([]string{"resize", "-q", "--shrink"}, k.Arguments(layer), []string{strconv.FormatInt(size, 10)})
	if _, err := runQEMUImg(ctx, filepath.Dir(layer.Path), 0, args...); err != nil {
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
func (k Key) MergeDown(ctx context.Context, overlay string, backing Layer, size int64) error {
	args := []string{"commit", "-q", "-d", "-b", k.backingName(backing.Path)}
	args = append(args, k.Arguments(Layer{overlay, QCOW2})...)
	if _, err := runQEMUImg(ctx, filepath.Dir(overlay), 0, args...); err != nil {
		return err
	}
	return k.Resize(ctx, backing, size)
}
