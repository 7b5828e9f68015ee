package image_test

import (
	"path/filepath"
	"slices"
	"testing"

	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
	"handoff/storage/internal/storagetest"
)

func TestOwnDataLeavesOutTheBackingFile(t *testing.T) {
	dir := t.TempDir()
	storagetest.Shell(t, dir, `head -c 1M /dev/urandom >base
		qemu-img create -f qcow2 -b base -F raw top
		qemu-io -c 'write 128k 64k' -c 'write -z 512k 64k' top`)
	top := storagetest.OpenImage(t, image.Layer{Path: filepath.Join(dir, "top"), Format: image.QCOW2})
	want := []extent.Extent{{Offset: 128 << 10, Length: 64 << 10}}
	if own := slices.Collect(top.OwnData()); !slices.Equal(own, want) {
		t.Errorf("its own data is at %v, want %v", own, want)
	}
}
