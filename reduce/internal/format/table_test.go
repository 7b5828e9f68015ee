package format

import "testing"

func FuzzTable(f *testing.F) {
	f.Add(EncodeTable([]Extent{
		{Op: OpBase, Base: 3, Offset: 9, Length: BlockSize, From: 5},
		{Op: OpBarrier, Offset: 2},
	}))
	f.Fuzz(func(t *testing.T, table []byte) {
		extents, size, err := ParseTable(table, MaxContent)
		if err != nil {
			return
		}
		again, _, err := ParseTable(EncodeTable(extents), MaxContent)
		if err != nil || len(again) != len(extents) || size > MaxContent {
			t.Errorf("%d extents of %d bytes came back as %d: %v", len(extents), size, len(again), err)
		}
	})
}
