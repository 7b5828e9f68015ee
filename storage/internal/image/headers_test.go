package image

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// newOverlay makes one with a bitmap. qemu-img is tried again where it fails to time its key derivation.
func newOverlay(t *testing.T, isEncrypted bool) Layer {
	t.Helper()
	create, options := "", "driver=qcow2,file.filename=top"
	if isEncrypted {
		create, options = "-o encrypt.format=luks,encrypt.key-secret=s,encrypt.iter-time=1", options+",encrypt.key-secret=s"
	}
	cmd := exec.Command("sh", "-ec", `truncate -s 1M base; secret="--object secret,id=s,data=word"
		for try in 1 2 3 4 5 6 7 8; do qemu-img create $secret -f qcow2 -b base -F raw $0 top && break; done
		qemu-img bitmap $secret --add --image-opts "$1" since`, create, options)
	cmd.Dir = t.TempDir()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return Layer{filepath.Join(cmd.Dir, "top"), QCOW2}
}

func TestHeaderIsChangedWithoutItsKey(t *testing.T) {
	for _, isEncrypted := range []bool{false, true} {
		top := newOverlay(t, isEncrypted)
		shows := func(words string) bool {
			out, err := qemuImg("info", top.Path)
			if err != nil {
				t.Fatal(err)
			}
			return strings.Contains(string(out), words)
		}
		if err := Rebase(top, Layer{"/elsewhere/base", Raw}); err != nil {
			t.Fatal(err)
		}
		if !shows("backing file: /elsewhere/base") || !shows("name: since") || shows("encrypted: yes") != isEncrypted {
			t.Errorf("encrypted %t: the header is wrong after a rebase", isEncrypted)
		}
		if err := RemoveBitmaps(top.Path); err != nil || shows("name: since") {
			t.Errorf("encrypted %t: the bitmap is still there: %v", isEncrypted, err)
		}
	}
}
