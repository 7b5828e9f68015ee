package storage

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTouchIsToldFromAWrite(t *testing.T) {
	shell := func(script string) func(*testing.T, string) {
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
	touch := shell(`touch -d tomorrow "$0"`)
	for name, c := range map[string]struct {
		change func(*testing.T, string)
		isSame bool
	}{
		"touched":              {touch, true},
		"touched and chmodded": {shell(`touch -d tomorrow "$0"; cat "$0"; chmod 600 "$0"`), true},
		"opened for writing":   {shell(`: >>"$0"; chmod 600 "$0"`), true},
		"written":              {shell(`printf x | dd of="$0" conv=notrunc; touch -d tomorrow "$0"`), false},
		"replaced":             {shell(`cp "$0" "$0.new"; mv "$0.new" "$0"`), false},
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
			shell(`head -c 8192 /dev/urandom >"$0"`)(t, path)
			catalog := NewCatalog(t.TempDir())
			if err := catalog.FollowTouches(t.Context()); err != nil {
				t.Fatal(err)
			}
			before, err := catalog.Identify(t.Context(), Layer{path, Raw})
			if err != nil {
				t.Fatal(err)
			}
			c.change(t, path)
			// An image that is read again gets an index of another name.
			after, err := catalog.Identify(t.Context(), Layer{path, Raw})
			if err != nil || (after.Index == before.Index) != c.isSame {
				t.Errorf("its index went from %s to %s: %v", before.Index, after.Index, err)
			}
		})
	}
}
