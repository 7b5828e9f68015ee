package image_test

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"handoff/storage/internal/image"
	"handoff/storage/internal/storagetest"
)

// newOverlay makes one with a bitmap.
func newOverlay(t *testing.T, isEncrypted bool) image.Layer {
	t.Helper()
	if isEncrypted {
		return storagetest.EncryptedOverlay(t)
	}
	dir := t.TempDir()
	storagetest.Shell(t, dir, `truncate -s 1M base
		qemu-img create -f qcow2 -b base -F raw top
		qemu-img bitmap --add top since`)
	return image.Layer{Path: filepath.Join(dir, "top"), Format: image.QCOW2}
}

func TestHeaderIsChangedWithoutItsKey(t *testing.T) {
	for _, isEncrypted := range []bool{false, true} {
		top := newOverlay(t, isEncrypted)
		shows := func(words string) bool {
			out, err := exec.Command("qemu-img", "info", top.Path).Output()
			if err != nil {
				t.Fatal(err)
			}
			return strings.Contains(string(out), words)
		}
		if err := image.Rebase(top, image.Layer{Path: "/elsewhere/base", Format: image.Raw}); err != nil {
			t.Fatal(err)
		}
		if !shows("backing file: /elsewhere/base") || !shows("name: since") || shows("encrypted: yes") != isEncrypted {
			t.Errorf("encrypted %t: the header is wrong after a rebase", isEncrypted)
		}
		if err := image.RemoveBitmaps(top.Path); err != nil || shows("name: since") {
			t.Errorf("encrypted %t: the bitmap is still there: %v", isEncrypted, err)
		}
	}
}
