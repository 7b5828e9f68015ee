package cache

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/reduce"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/storagetest"
)

// fillFileSystems leaves no free space under these directories, until the test ends.
func fillFileSystems(t *testing.T, dirs ...string) {
	t.Cleanup(func() { freeSpace = hostfile.FreeSpace })
	freeSpace = func(path string) (int64, uint64, error) {
		if slices.ContainsFunc(dirs, func(dir string) bool { return strings.HasPrefix(path, dir) }) {
			return 0, 0, nil
		}
		return hostfile.FreeSpace(path)
	}
}

// unnamedIn counts this process's open files that are in a directory and have no name.
func unnamedIn(dir string) (count int) {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, descriptor := range descriptors {
		target, _ := os.Readlink(descriptor)
		if filepath.Dir(target) == dir && strings.HasSuffix(target, " (deleted)") {
			count++
		}
	}
	return count
}

func TestFilesServeAGuestThatHasNoCache(t *testing.T) {
	for _, group := range []Group{{}, groupOf(Member{UUID: "member"})} {
		c := NewCaches(t.TempDir(), t.TempDir())
		lower := storagetest.RawFile(t, slices.Concat(blockOf(1), make([]byte, 40*blockSize))).Path
		upper := storagetest.RawFile(t, blockOf(2)).Path
		l := c.OpenLibrary(&Cache{}, []string{lower, "/no/such/file", t.TempDir(), upper}, nil, group)
		storagetest.Must(t, os.Remove(upper))
		if got := offered(t, l, 1, 2, 3); !slices.Equal(got, []int{1, 2}) || l.IsEmpty() || !l.HasGuests() {
			t.Errorf("it offers %v", got)
		}
		changed := blockOf(1)
		changed[2000]++
		if like := l.FindLike(reduce.OutlineOf(changed)); like.Shelf == nil || like.Holder != reduce.InCache {
			t.Errorf("for a similar block it has %+v", like)
		}
		named, err := os.ReadDir(c.stateDir)
		storagetest.Must(t, err)
		if len(named) > 0 || unnamedIn(c.stateDir) != 2 {
			t.Errorf("the state directory has %v, and %d files without a name", named, unnamedIn(c.stateDir))
		}
		l.Close()
		if unnamedIn(c.stateDir) > 0 {
			t.Error("an index outlasts the library")
		}
	}
}

func TestScratchIndexGoesWhereThereIsRoom(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	file := storagetest.RawFile(t, blockOf(1)).Path
	fillFileSystems(t, c.stateDir)
	beside := c.OpenLibrary(&Cache{}, []string{file}, nil, Group{})
	defer beside.Close()
	if len(offered(t, beside, 1)) != 1 || unnamedIn(filepath.Dir(file)) != 1 {
		t.Error("with a full state directory, there is no index beside the file")
	}
	fillFileSystems(t, c.stateDir, filepath.Dir(file))
	nowhere := c.OpenLibrary(&Cache{}, []string{file}, nil, Group{})
	defer nowhere.Close()
	if offered(t, nowhere, 1) != nil {
		t.Error("it was indexed with no room anywhere")
	}
}
