package index

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"handoff/reduce"
	"handoff/storage/internal/storagetest"
)

func TestTableInWindowsFindsEveryBlock(t *testing.T) {
	for _, c := range []struct{ slots, window int64 }{{2, 2}, {16, 1 << 10}, {1 << 12, 128}, {1 << 16, 1 << 14}} {
		file, err := os.Create(filepath.Join(t.TempDir(), "table"))
		storagetest.Must(t, err)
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
			storagetest.Must(t, builder.add(hash, int64(block)))
		}
		storagetest.Must(t, builder.write(0))
		table, err := os.ReadFile(file.Name())
		storagetest.Must(t, err)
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
	content := storagetest.RawFile(t, storagetest.Noise(1, 3*blockSize))
	path := content.Path + ".index"
	_, err := Build(t.Context(), content, path)
	storagetest.Must(t, err)
	built, err := os.Stat(path)
	storagetest.Must(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	storagetest.Must(t, err)
	defer file.Close()
	_, err = file.WriteAt(make([]byte, digestSize), digestsAt+digestSize)
	storagetest.Must(t, err)
	if _, err := Open(path, content); !errors.Is(err, errBadIndex) {
		t.Fatalf("opening a changed index gave %v", err)
	}

	// The same damage, as a failing disk would leave it.
	storagetest.Must(t, os.Chtimes(path, built.ModTime(), built.ModTime()))
	index, err := Open(path, content)
	if errors.Is(unix.Setxattr(content.Path, "user.test", nil, 0), unix.EOPNOTSUPP) {
		if !errors.Is(err, errBadIndex) {
			t.Errorf("with no extended attributes, opening gave %v", err)
		}
		return
	}
	storagetest.Must(t, err)
	defer index.Close()
	if err := CheckDigests(index); !errors.Is(err, errBadIndex) {
		t.Errorf("a full check gave %v", err)
	}
}

func FuzzIndex(f *testing.F) {
	content := storagetest.RawFile(f, storagetest.Noise(1, 3*blockSize))
	_, err := Build(f.Context(), content, content.Path+".index")
	storagetest.Must(f, err)
	valid, err := os.ReadFile(content.Path + ".index")
	storagetest.Must(f, err)
	f.Add(valid)
	f.Add(valid[:len(valid)-1])
	f.Fuzz(func(t *testing.T, file []byte) {
		index, err := Open(storagetest.RawFile(t, file).Path, content)
		if err != nil {
			return
		}
		defer index.Close()
		block, found := index.Find(reduce.Sum(storagetest.Noise(1, blockSize)))
		if found && index.Read(block, make([]byte, blockSize), make([]reduce.Digest, 1)) == nil && block != 0 {
			t.Errorf("block 0 was found at %d", block)
		}
		if index.Read(1<<50, make([]byte, blockSize), make([]reduce.Digest, 1)) == nil {
			t.Error("it vouched for a block past its end")
		}
	})
}
