package link

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestAQueueGivesItsBytesBackInOrder(t *testing.T) {
	for seed := range uint64(20) {
		random, noise := rand.New(rand.NewPCG(seed, 0)), rand.NewChaCha8([32]byte{byte(seed)})
		// Most sizes end on the edge of a chunk, or one byte off it.
		size := func() int { return max(0, random.IntN(5)*chunkSize/2+random.IntN(3)-1) }
		var q queue
		var want []byte
		for range 100 {
			written := make([]byte, size())
			_, _ = noise.Read(written) // It never fails.
			q.write(written)
			want = append(want, written...)

			after := min(size(), len(want))
			peeked := make([]byte, min(size(), len(want)-after))
			q.peek(peeked, int64(after))
			if !bytes.HasPrefix(want[after:], peeked) {
				t.Fatalf("seed %d: the %d bytes after the first %d differ", seed, len(peeked), after)
			}

			room := make([]byte, size())
			read := room[:q.read(room)]
			if !bytes.Equal(read, want[:min(len(room), len(want))]) {
				t.Fatalf("seed %d: a read of %d bytes got %d others", seed, len(room), len(read))
			}
			want = want[len(read):]
			if len(q.chunks) > len(want)/chunkSize+2 {
				t.Fatalf("seed %d: %d bytes take %d chunks", seed, len(want), len(q.chunks))
			}
		}
	}
}
