package disks

import (
	"os"
	"path/filepath"
	"testing"

	"handoff/storage"
)

func TestOnlyLongHolesAreLookedFor(t *testing.T) {
	const size = 4 * longHole
	path := filepath.Join(t.TempDir(), "disk")
	if err := os.WriteFile(path, []byte("data"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(path, size); err != nil {
		t.Fatal(err)
	}
	image, err := storage.OpenImage(storage.Layer{Path: path, Format: storage.Raw})
	if err != nil {
		t.Fatal(err)
	}
	defer image.Close()
	for extent, want := range map[storage.Extent]int64{
		{Offset: 0, Length: size}:                   size - longHole,
		{Offset: longHole, Length: 64 << 10}:        0,
		{Offset: longHole, Length: longHole + 4096}: longHole,
	} {
		at, inHoles := extent.Offset, int64(0)
		for piece, isHole := range (&layer{image: image}).pieces(extent) {
			if piece.Offset != at {
				t.Fatalf("%v goes on at %d, want %d", extent, piece.Offset, at)
			}
			at = piece.End()
			if isHole {
				inHoles += piece.Length
			}
		}
		if at != extent.End() || inHoles != want {
			t.Errorf("%v ends at %d with %d bytes in holes, want %d", extent, at, inHoles, want)
		}
	}
}
