package lookup

import (
	"bytes"
	"testing"
)

func FuzzReply(f *testing.F) {
	f.Add([]byte{1, 2, 3, 4, 5}, uint8(3))
	f.Fuzz(func(t *testing.T, wire []byte, count uint8) {
		entries, size, err := ShortHashes.ReadReply(bytes.NewReader(wire), int(count))
		var again bytes.Buffer
		if err == nil && (WriteReply(&again, entries) != nil || again.Len() != size || size > len(wire)) {
			t.Errorf("%d bytes were read as %d, and written as %d", len(wire), size, again.Len())
		}
	})
}
