package cache

import (
	"encoding/binary"
	"slices"
	"testing"

	"handoff/reduce"
	"handoff/storage/internal/storagetest"
)

func TestBlocksThatShareAShortHashAreEachFoundInTheirRun(t *testing.T) {
	first, second := make([]byte, blockSize), make([]byte, blockSize)
	binary.LittleEndian.PutUint32(first, 7751)
	binary.LittleEndian.PutUint32(second, 25469)
	if reduce.Sum(first).Tag() != reduce.Sum(second).Tag() {
		t.Fatal("the two blocks have different short hashes")
	}
	gap := make([]byte, 20*blockSize)
	disk := storagetest.RawFile(t, slices.Concat(blockOf(1), first, gap, blockOf(2), blockOf(3), second))
	l := NewCaches(t.TempDir(), t.TempDir()).OpenLibrary(&Cache{}, []string{disk.Path}, nil, Group{})
	defer l.Close()
	// The source leaves out a block that it has sent before, so a run may have gaps.
	for i, block := range [][]byte{blockOf(3), second, blockOf(1), first, blockOf(2), second} {
		digest := reduce.Sum(block)
		if found := l.Find(t.Context(), []reduce.Tag{digest.Tag()})[0]; found.Digest != digest {
			t.Errorf("lookup %d found block %d", i, found.Block)
		}
	}
}
