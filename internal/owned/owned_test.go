package owned

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
	"unsafe"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyTheSameFileIsRemoved(t *testing.T) {
	later, earlier := time.Now().Add(time.Hour), time.Now().Add(-time.Hour)
	makeAnew := func(path string) error { return errors.Join(os.Remove(path), os.WriteFile(path, nil, 0o600)) }
	makeSymlink := func(path string) error { return errors.Join(os.Rename(path, path+"2"), os.Symlink(path+"2", path)) }
	for name, c := range map[string]struct {
		change func(path string) error
		left   bool
	}{
		"unchanged":          {func(string) error { return nil }, false},
		"written by us":      {func(path string) error { return os.WriteFile(path, []byte("more"), 0o600) }, false},
		"gone":               {os.Remove, false},
		"its directory gone": {func(path string) error { return os.RemoveAll(filepath.Dir(path)) }, false},
		// On ext4 the new file has the same inode number, and often the same time of birth.
		"made anew":              {makeAnew, true},
		"written later":          {func(path string) error { return os.Chtimes(path, later, later) }, true},
		"copied over with cp -p": {func(path string) error { return os.Chtimes(path, earlier, earlier) }, true},
		"now a symlink":          {makeSymlink, true},
	} {
		path := filepath.Join(t.TempDir(), "image")
		must(t, os.WriteFile(path, nil, 0o600))
		file, err := Identify(path)
		must(t, err)
		must(t, c.change(path))
		err = file.RemoveWritten(path, time.Now().Add(ClockSlack))
		_, statErr := os.Lstat(path)
		if IsLeft(err) != c.left || (statErr == nil) != c.left || err != nil && !c.left {
			t.Errorf("%s: got %v, and afterwards %v", name, err, statErr)
		}
	}
}

func TestPrivateDirectoryRemovesOnlyItsEntries(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "caches")
	kept := filepath.Join(dir, "kept", "file")
	must(t, os.MkdirAll(kept, 0o700))
	for _, name := range []string{"", ".", "..", "/", "../caches", "kept/file", "kept/"} {
		if err := Private(dir).Remove(name); !IsLeft(err) {
			t.Errorf("%q: got %v", name, err)
		}
	}
	_, err := os.Stat(kept)
	must(t, err)
	must(t, Private(dir).Remove("kept"))
	if _, err := os.Stat(kept); err == nil {
		t.Error("the entry stayed")
	}
}

func TestAlignedBufferBeginsOnAPage(t *testing.T) {
	for _, size := range []int{1, MarkSize, 1 << 20} {
		buffer := AlignedBuffer(size)
		if start := uintptr(unsafe.Pointer(&buffer[0])); len(buffer) != size || start%uintptr(os.Getpagesize()) != 0 {
			t.Errorf("asked for %d bytes, and got %d at %#x", size, len(buffer), start)
		}
	}
}
