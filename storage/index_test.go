package storage

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTableInWindowsFindsEveryBlock(t *testing.T) {
	for _, c := range []struct{ slots, window int64 }{{2, 2}, {16, 1 << 10}, {1 << 12, 128}, {1 << 16, 1 << 14}} {
		file, err := os.Create(filepath.Join(t.TempDir(), "table"))
		must(t, err)
		defer file.Close()
		random := rand.New(rand.NewPCG(uint64(c.slots), 0))
		hashes := make([]uint64, c.slots/3)
		for i := range hashes {
			hashes[i] = random.Uint64()
			if i < 10 { // These crowd the ends of the table and of its first window.
				hashes[i] = hashes[i]&^uint64(c.slots-1) | uint64([]int64{c.slots, min(c.window, c.slots)}[i%2]-1)
			}
		}
		builder := newTableBuilder(file, c.slots, c.window, slotSize*c.slots)
		for block, hash := range slices.Concat(hashes, hashes) {
			must(t, builder.add(hash, int64(block)))
		}
		must(t, builder.write(0))
		table, err := os.ReadFile(file.Name())
		must(t, err)
		for want, hash := range hashes {
			if !probesReach(table[:slotSize*c.slots], hash, uint32(want)+1) {
				t.Errorf("%+v: block %d cannot be found", c, want)
			}
		}
	}
}

func probesReach(table []byte, hash uint64, want uint32) bool {
	for probe := range uint64(maxProbes) {
		entry := binary.LittleEndian.Uint32(table[(hash+probe)%uint64(len(table)/slotSize)*slotSize:])
		if entry == want || entry == 0 {
			return entry == want
		}
	}
	return false
}

func TestIndexIsCheckedOnceUnlessItChanges(t *testing.T) {
	content := rawFile(t, noise(1, 3*blockSize))
	path := content.Path + ".index"
	_, err := buildIndex(t.Context(), content, path)
	must(t, err)
	built, err := os.Stat(path)
	must(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	_, err = file.WriteAt(make([]byte, digestSize), digestsAt+digestSize)
	must(t, err)
	if _, err := openIndex(path, content); !errors.Is(err, errBadIndex) {
		t.Fatalf("opening a changed index gave %v", err)
	}

	// The same damage, as a failing disk would leave it.
	must(t, os.Chtimes(path, built.ModTime(), built.ModTime()))
	index, err := openIndex(path, content)
	if errors.Is(unix.Setxattr(content.Path, checkedAttribute, nil, 0), unix.EOPNOTSUPP) {
		if !errors.Is(err, errBadIndex) {
			t.Errorf("with no room for a note, opening gave %v", err)
		}
		return
	}
	must(t, err)
	defer index.Close()
	copied, err := os.Create(content.Path + ".copy")
	must(t, err)
	w, err := NewFileWriter(copied, 3*blockSize)
	must(t, err)
	defer w.Close()
	if damaged, err := w.Seed(t.Context(), index, 3*blockSize); err != nil || !slices.Equal(damaged, []Extent{{0, 3 * blockSize}}) {
		t.Errorf("a seed from it lacks %v: %v", damaged, err)
	}
}
