package sums

import (
	"iter"
	"slices"
	"testing"

	"handoff/storage"
)

type memoryDisk []byte

func (d memoryDisk) Read(offset int64, data []byte) error {
	copy(data, d[offset:offset+int64(len(data))])
	return nil
}

func (memoryDisk) Data(within storage.Extent) iter.Seq2[storage.Extent, error] {
	return func(yield func(storage.Extent, error) bool) { yield(within, nil) }
}

// FuzzQuery has a peer's bytes stand for a query's extents, and for a reply.
func FuzzQuery(f *testing.F) {
	disk := make(memoryDisk, ChunkSize+3*BlockSize+512)
	for i := range ChunkSize / 1000 {
		disk[i*777] = byte(i)
	}
	odd := Query{Extents: []storage.Extent{{Offset: 100, Length: 9000}, {Offset: ChunkSize - 1, Length: 5000}}}
	for level := range 4 {
		f.Add(level, odd.EncodeExtents())
	}
	f.Add(1, Query{Extents: []storage.Extent{{Offset: 1, Length: int64(len(disk))}}}.EncodeExtents())
	f.Fuzz(func(t *testing.T, level int, encoded []byte) {
		query, err := ParseQuery(level, 7, encoded, int64(len(disk)))
		if err != nil {
			return
		}
		reply, err := query.Answer(t.Context(), disk)
		if err != nil {
			t.Fatal(err)
		}
		if query.Level == All {
			return
		}
		var want []Sum
		for unit := range query.Level.Units(query.Extents...) {
			want = append(want, query.SumOf(disk[unit.Offset:unit.End()]))
		}
		if got, err := query.ParseReply(reply); err != nil || !slices.Equal(got, want) {
			t.Errorf("the sums are %q, want %q: %v", got, want, err)
		}
		if got, err := query.ParseReply(encoded); err == nil && len(got) != len(want) {
			t.Errorf("a reply of %d sums is taken for one of %d", len(got), len(want))
		}
	})
}
