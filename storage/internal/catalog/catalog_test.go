package catalog

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"handoff/reduce"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
	"handoff/storage/internal/storagetest"
)

func TestTouchIsToldFromAWrite(t *testing.T) {
	running := func(script string) func(*testing.T, string) {
		return func(t *testing.T, path string) {
			if out, err := exec.Command("sh", "-ec", script, path).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, out)
			}
		}
	}
	// The kernel reports no write through a mapping.
	writeMapped := func(t *testing.T, path string) (end func()) {
		file, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		mapped, err := unix.Mmap(int(file.Fd()), 0, blockSize, unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			t.Fatal(err)
		}
		mapped[0]++
		return func() { _ = unix.Munmap(mapped) }
	}
	touch := running(`touch -d tomorrow "$0"`)
	for name, c := range map[string]struct {
		change func(*testing.T, string)
		isSame bool
	}{
		"touched":              {touch, true},
		"touched and chmodded": {running(`touch -d tomorrow "$0"; cat "$0"; chmod 600 "$0"`), true},
		"opened for writing":   {running(`: >>"$0"; chmod 600 "$0"`), true},
		"written":              {running(`printf x | dd of="$0" conv=notrunc; touch -d tomorrow "$0"`), false},
		"replaced":             {running(`cp "$0" "$0.new"; mv "$0.new" "$0"`), false},
		"written through a mapping": {func(t *testing.T, path string) {
			writeMapped(t, path)()
			touch(t, path)
		}, false},
		"still mapped": {func(t *testing.T, path string) {
			t.Cleanup(writeMapped(t, path))
			touch(t, path)
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "base")
			running(`head -c 8192 /dev/urandom >"$0"`)(t, path)
			images := New(t.TempDir())
			if err := images.FollowTouches(t.Context()); err != nil {
				t.Fatal(err)
			}
			before, err := images.Identify(t.Context(), image.Layer{Path: path, Format: image.Raw})
			if err != nil {
				t.Fatal(err)
			}
			c.change(t, path)
			// An image that is read again gets an index of another name.
			after, err := images.Identify(t.Context(), image.Layer{Path: path, Format: image.Raw})
			if err != nil || (after.Index == before.Index) != c.isSame {
				t.Errorf("its index went from %s to %s: %v", before.Index, after.Index, err)
			}
		})
	}
}

func identify(t testing.TB, c *Catalog, layer image.Layer) *index.Index {
	t.Helper()
	indexed, err := c.Identify(t.Context(), layer)
	storagetest.Must(t, err)
	x, err := indexed.Open()
	storagetest.Must(t, err)
	t.Cleanup(x.Close)
	return x
}

func TestContentHasOneNameInEveryFormat(t *testing.T) {
	content := slices.Concat(
		storagetest.Noise(1, 70_000), make([]byte, 3<<20),
		bytes.Repeat([]byte("text"), 50_000), storagetest.Noise(2, 1001),
	)
	block16 := content[16*blockSize : 17*blockSize]
	raw, c := storagetest.RawFile(t, content), New(t.TempDir())
	dir := filepath.Dir(raw.Path)
	storagetest.Shell(t, dir, `
		qemu-img convert -O raw disk.img sparse
		qemu-img convert -O qcow2 -o cluster_size=512 disk.img small
		qemu-img convert -O qcow2 -c disk.img zlib
		qemu-img convert -O qcow2 -c -o compression_type=zstd disk.img zstd
		qemu-img convert -O qcow2 -o extended_l2=on disk.img subclusters
		qemu-img create -q -f qcow2 -o cluster_size=2M -b zlib -F qcow2 coarse
		qemu-img create -q -f qcow2 -b sparse -F raw middle
		qemu-img create -q -f qcow2 -b middle -F qcow2 top
		qemu-img create -q -f qcow2 -b top -F qcow2 zeroed; qemu-io -c 'write -z 0 64k' zeroed
		qemu-img create -q -f qcow2 -o extended_l2=on -b top -F qcow2 changed; qemu-io -c 'write 2M 2k' changed`)
	want := identify(t, c, raw).ID()
	for _, name := range strings.Fields("sparse small zlib zstd subclusters coarse top zeroed changed") {
		x := identify(t, c, image.Layer{Path: filepath.Join(dir, name)})
		if same := name != "zeroed" && name != "changed"; (x.ID() == want) != same {
			t.Errorf("%s: the same content is %t, but the IDs say otherwise", name, same)
		}
		block, found := x.Find(reduce.Sum(block16))
		got := make([]byte, blockSize)
		if !found || x.Read(block, got, make([]reduce.Digest, 1)) != nil || !bytes.Equal(got, block16) {
			t.Errorf("%s: block 16 was not found and read", name)
		}
	}
}

func TestIdentifyFollowsAChangeDownTheChain(t *testing.T) {
	raw, c := storagetest.RawFile(t, storagetest.Noise(1, 1<<20)), New(t.TempDir())
	top := image.Layer{Path: raw.Path + ".top", Format: image.QCOW2}
	storagetest.Shell(t, filepath.Dir(raw.Path), `qemu-img create -q -f qcow2 -b disk.img -F raw disk.img.top`)
	before := identify(t, c, top).ID()
	storagetest.Shell(t, filepath.Dir(raw.Path),
		`touch -r disk.img then; printf x | dd of=disk.img conv=notrunc; touch -r then disk.img`)
	if identify(t, c, top).ID() == before {
		t.Error("the old index was trusted")
	}
	storagetest.Must(t, errors.Join(os.Remove(top.Path), c.Refresh(t.Context(), nil)))
	if left, _ := filepath.Glob(filepath.Join(c.dir, "images", "*")); len(left) > 0 {
		t.Errorf("%s was left behind", left)
	}
}
