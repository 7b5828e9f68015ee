package storage

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"handoff/internal/luks"
	"handoff/storage/internal/storagetest"
)

// mistimeOnce has the next run of qemu-img fail as it does on a fast CPU, where it also deletes its file.
func mistimeOnce(t *testing.T) (marker string) {
	t.Helper()
	program, err := exec.LookPath("qemu-img")
	storagetest.Must(t, err)
	dir := t.TempDir()
	script := `#!/bin/sh
[ -e "$0.failed" ] && exec ` + program + ` "$@"
touch "$0.failed"
shift $(($# - 2))
rm -f "$1"
echo "qemu-img: $1: Unable to get accurate CPU usage" >&2
exit 1
`
	storagetest.Must(t, os.WriteFile(filepath.Join(dir, "qemu-img"), []byte(script), 0o700))
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	return filepath.Join(dir, "qemu-img.failed")
}

func luksHeaderOf(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	storagetest.Must(t, err)
	header, err := luks.ReadHeader(bytes.NewReader(content), true)
	storagetest.Must(t, err)
	return header
}

func TestEncryptedDraftOutlivesAMistimedQEMUImg(t *testing.T) {
	dir := t.TempDir()
	info := Info{Layer: Layer{Path: filepath.Join(dir, "copy"), Format: QCOW2}, Size: 8 << 20}
	header := luksHeaderOf(t, storagetest.EncryptedOverlay(t).Path)
	info.LUKSHeader = string(header)

	marker := mistimeOnce(t)
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	r, err := Draft(info, testOwner, false)
	storagetest.Must(t, err)
	storagetest.Must(t, r.Install())
	if _, err := os.Stat(marker); err != nil {
		t.Error("qemu-img never failed:", err)
	}
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
		t.Errorf("the temporary directory holds %v (%v)", left, err)
	}
	if !bytes.Equal(luksHeaderOf(t, info.Path), header) {
		t.Error("the copy has another header than the original")
	}
}
