package qcow2

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// run runs a script in a directory.
func run(t testing.TB, dir, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

// newImage returns an image of 8 MiB, once a script has had it.
func newImage(t testing.TB, options, script string) *os.File {
	t.Helper()
	dir := t.TempDir()
	run(t, dir, "qemu-img create -f qcow2 "+options+" image 8M; "+script)
	file, err := os.OpenFile(filepath.Join(dir, "image"), os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	return file
}

func TestMetadataTellsImagesWithOneContentApart(t *testing.T) {
	const write, add = `qemu-io image -c "write -P 1 0 64k"; `, `qemu-img bitmap --add image since; `
	scripts := []string{
		write,
		write + add,
		add + write,
		add + write + "qemu-img bitmap --disable image since",
		write + "qemu-img bitmap --add image other",
		write + "qemu-img snapshot -c first image",
		write + "qemu-img snapshot -c first image; qemu-img snapshot -c second image",
	}
	var digests []string
	for _, script := range scripts {
		digest, err := DigestMetadata(newImage(t, "", script))
		if err != nil {
			t.Fatal(err)
		}
		if i := slices.Index(digests, digest); i >= 0 {
			t.Errorf("%q and %q have one digest", script, scripts[i])
		}
		digests = append(digests, digest)
	}
	if digests[0] != "" {
		t.Errorf("a plain image has the digest %q", digests[0])
	}
	rebased, err := DigestMetadata(newImage(t, "", add+write+"qemu-img rebase -u -b elsewhere -F raw image"))
	if err != nil || rebased != digests[2] {
		t.Errorf("another backing file has changed the digest: %v", err)
	}
}

func TestSetBackingKeepsAllElse(t *testing.T) {
	for options, script := range map[string]string{
		"-o compat=1.1":  "qemu-img bitmap --add image since",
		"-o compat=0.10": ":",
	} {
		file := newImage(t, options+" -u -b old -F raw", "truncate -s 8M old; "+script)
		dir := filepath.Dir(file.Name())
		run(t, dir, `qemu-img create -f qcow2 a-longer-name 8M; qemu-io a-longer-name -c "write -P 7 0 64k"`)
		before := Peek(file)
		if err := SetBacking(file, "a-longer-name", "qcow2"); err != nil {
			t.Fatal(err)
		}
		run(t, dir, `qemu-img check image; qemu-io image -c "read -P 7 0 64k"`)
		if after := Peek(file); after != before {
			t.Errorf("%s: the header went from %+v to %+v", options, before, after)
		}
	}
}

func TestSetBackingRefusesANameThatDoesNotFit(t *testing.T) {
	file := newImage(t, "-o cluster_size=512", ":")
	if err := SetBacking(file, strings.Repeat("n", 500), "raw"); err == nil {
		t.Error("it succeeded")
	}
	run(t, filepath.Dir(file.Name()), "qemu-img check image")
}

func TestInvalidatedBitmapCanBeAddedAgain(t *testing.T) {
	file := newImage(t, "", "qemu-img bitmap --add image since")
	if err := InvalidateBitmaps(file); err != nil {
		t.Fatal(err)
	}
	run(t, filepath.Dir(file.Name()), "qemu-img bitmap --add image since")
}

func FuzzMetadata(f *testing.F) {
	file := newImage(f, "-o cluster_size=512", "qemu-img bitmap --add image b; qemu-img snapshot -c s image")
	seed, err := os.ReadFile(file.Name())
	if err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, image []byte) {
		digest, err := DigestMetadata(bytes.NewReader(image))
		if err == nil && digest == "" && Peek(bytes.NewReader(image)).HasBitmaps {
			t.Error("an image with bitmaps has no digest")
		}
	})
}
