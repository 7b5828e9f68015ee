package durable

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

type memo struct {
	Text string `json:"text"`
}

func (memo) FormatVersion() int { return 1 }

func newReserved(t *testing.T) Reserved {
	dir := t.TempDir()
	file := Reserved{Path: filepath.Join(dir, "memo.json"), Spare: filepath.Join(dir, "memo.spare")}
	if err := file.Reserve(memo{"first"}, 64<<10); err != nil {
		t.Fatal(err)
	}
	return file
}

// blocksOf returns the blocks that both files have, by their inodes.
func blocksOf(t *testing.T, file Reserved) map[uint64]int64 {
	blocks := map[uint64]int64{}
	for _, path := range []string{file.Path, file.Spare} {
		var stat syscall.Stat_t
		if err := syscall.Stat(path, &stat); err != nil {
			t.Fatal(err)
		}
		blocks[stat.Ino] = stat.Blocks
	}
	return blocks
}

func TestReservedNeitherTakesNorGivesUpRoom(t *testing.T) {
	file := newReserved(t)
	before := blocksOf(t, file)
	for _, text := range []string{strings.Repeat("long", 10_000), "<short>", "", strings.Repeat("longer", 10_000)} {
		if err := file.Save(memo{text}); err != nil {
			t.Fatal(err)
		}
		// An earlier release reads it with Load.
		for _, load := range []func(string) (memo, error){Load[memo], LoadReserved[memo]} {
			if got, err := load(file.Path); err != nil || got.Text != text {
				t.Fatalf("read %d bytes of %d, with %v", len(got.Text), len(text), err)
			}
		}
		for inode, blocks := range blocksOf(t, file) {
			if blocks != before[inode] || blocks*512 < 64<<10 {
				t.Fatalf("a file went from %d blocks to %d", before[inode], blocks)
			}
		}
	}
}

func TestReservedShowsDamageThatStillParses(t *testing.T) {
	file := newReserved(t)
	content, err := os.ReadFile(file.Path)
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(file.Path, bytes.Replace(content, []byte("text"), []byte("texu"), 1), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := LoadReserved[memo](file.Path); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("got %v", err)
	}
}
