package disks

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"handoff/storage"
)

func TestMirrorQueueEndsWithTheLastWrites(t *testing.T) {
	const size = 8 * pieceSize
	for seed := range uint64(100) {
		random, q, disk := rand.New(rand.NewPCG(seed, 0)), newMirrorQueue(), &layer{}
		got, want := make([]byte, size), make([]byte, size)
		for i := range 50 {
			const half = pieceSize / 2
			e := storage.Extent{Offset: random.Int64N(12) * half, Length: (1 + random.Int64N(4)) * half}
			data, err := make([]byte, e.Length), error(nil)
			if random.IntN(4) == 0 {
				err = q.add(&change{layer: disk, Extent: e})
			} else {
				data = bytes.Repeat([]byte{byte(i)}, len(data))
				err = q.write(disk, e.Offset, data)
			}
			copy(want[e.Offset:], data)
			if err != nil {
				t.Fatal(err)
			}
			if random.IntN(10) == 0 || i == 49 {
				for c := range q.drain() {
					clear(got[c.Offset:c.End()])
					copy(got[c.Offset:], c.data)
				}
			}
		}
		if !bytes.Equal(got, want) || q.size != 0 || len(q.pieces) != 0 {
			t.Fatalf("seed %d: the disks differ, or %d bytes are left", seed, q.size)
		}
	}
}

func TestMirrorQueueIsBoundedAndDropsRewrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, data := newMirrorQueue(), make([]byte, 1<<20)
		for range 100 {
			if err := q.write(nil, 0, data); err != nil {
				t.Fatal(err)
			}
		}
		result := make(chan error)
		go func() { result <- q.write(nil, 0, make([]byte, 2*writeBehind)) }()
		synctest.Wait()
		if q.size > writeBehind+2*pieceSize {
			t.Errorf("it holds %d bytes", q.size)
		}
		q.close()
		if <-result == nil {
			t.Error("the writer did not learn of the end")
		}
	})
}
