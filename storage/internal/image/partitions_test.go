package image_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
	"handoff/storage/internal/storagetest"
)

func partitioned() []byte {
	disk := make([]byte, 1<<20)
	entry := func(table, slot int, kind byte, start, sectors uint32) {
		at := disk[table*extent.SectorSize+446+16*slot:]
		at[4] = kind
		binary.LittleEndian.PutUint64(at[8:], uint64(sectors)<<32|uint64(start))
		copy(disk[table*extent.SectorSize+510:], "\x55\xaa")
	}
	entry(0, 0, 0x83, 63, 83)
	entry(0, 1, 0x83, 256, 80)
	entry(0, 2, 0x05, 400, 1000)
	entry(400, 0, 0x83, 63, 80)
	return disk
}

func sectors(first, count int64) extent.Extent {
	return extent.Extent{Offset: first * extent.SectorSize, Length: count * extent.SectorSize}
}

func TestGridFollowsUnalignedPartitions(t *testing.T) {
	grid := image.ReadGrid(storagetest.OpenImage(t, storagetest.RawFile(t, partitioned())))
	if want := (image.Grid{sectors(63, 80), sectors(463, 80)}); !slices.Equal(grid, want) {
		t.Fatalf("got %v, want %v", grid, want)
	}
	want := []extent.Extent{sectors(64, 7), sectors(71, 72), sectors(143, 1), sectors(144, 56)}
	if got := slices.Collect(grid.Cut(sectors(64, 136))); !slices.Equal(got, want) {
		t.Errorf("cut into %v, want %v", got, want)
	}
}

func FuzzGrid(f *testing.F) {
	f.Add(partitioned()[:extent.SectorSize])
	protectiveMBR := slices.Concat(make([]byte, 450), []byte{0xee}, make([]byte, 59), []byte("\x55\xaa"))
	f.Add(slices.Concat(protectiveMBR, []byte("EFI PART"), bytes.Repeat([]byte{0, 0, 0, 0, 0, 0, 0, 1}, 99)))
	f.Fuzz(func(t *testing.T, start []byte) {
		var end int64
		disk := storagetest.OpenImage(t, storagetest.RawFile(t, append(start, make([]byte, 1<<18)...)))
		for piece := range image.ReadGrid(disk).Cut(extent.Extent{Length: 1 << 18}) {
			if piece.Offset != end || piece.Length <= 0 {
				t.Fatalf("%v follows %d", piece, end)
			}
			end = piece.End()
		}
	})
}
