package daemon

import (
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"handoff/storage"
)

func TestUnvettedUploadsNeverReachQEMUImg(t *testing.T) {
	dir := t.TempDir()
	create := exec.Command("sh", "-ec", `
		truncate -s 1M raw
		qemu-img create -q -f vmdk vmdk 1M
		for name in plain upload.part upload.converted .hidden; do qemu-img create -q -f qcow2 $name 1M; done
		qemu-img create -q -f qcow2 -b raw -F raw backed
		qemu-img create -q -f qcow2 -o data_file=.data external 1M
		mkfifo pipe`)
	create.Dir = dir
	if out, err := create.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	want := []storage.Layer{
		{Path: filepath.Join(dir, "plain"), Format: storage.QCOW2},
		{Path: filepath.Join(dir, "raw"), Format: storage.Raw},
		{Path: filepath.Join(dir, "vmdk"), Format: storage.Raw},
	}
	if got := imagesIn(dir); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
