package write

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"handoff/storage/internal/extent"
	"handoff/storage/internal/storagetest"
)

// memoryDisk is a Writer that counts what it would allocate.
type memoryDisk struct {
	data    []byte
	written int
}

func (m *memoryDisk) Write(offset int64, data []byte) error {
	m.written += copy(m.data[offset:], data)
	return nil
}

func (m *memoryDisk) Zero(offset, length int64) error {
	clear(m.data[offset:][:length])
	return nil
}

func TestThinEndsWithWhatWasWritten(t *testing.T) {
	const size = 64 * blockSize
	content := slices.Concat(
		storagetest.Noise(1, 20*blockSize), make([]byte, 10*blockSize), storagetest.Noise(2, 9*blockSize+512),
	)
	backing := storagetest.OpenImage(t, storagetest.RawFile(t, content))
	padded := slices.Concat(content, make([]byte, size-len(content)))
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		got, want := &memoryDisk{data: slices.Clone(padded)}, &memoryDisk{data: slices.Clone(padded)}
		thin := NewThin(got, size, backing)
		for range 20 {
			offset := random.Int64N(size/extent.SectorSize) * extent.SectorSize
			length, kind := min(size-offset, (1+random.Int64N(40))*extent.SectorSize), random.IntN(7)
			for _, disk := range []Writer{thin, want} {
				switch kind / 2 {
				case 0:
					storagetest.Must(t, disk.Zero(offset, length))
				case 1:
					storagetest.Must(t, disk.Write(offset, padded[offset:][:length]))
				case 2:
					storagetest.Must(t, disk.Write(offset, storagetest.Noise(byte(offset), int(length))))
				default:
					storagetest.Must(t, thin.Settle())
				}
			}
		}
		storagetest.Must(t, thin.Settle())
		if !bytes.Equal(got.data, want.data) {
			t.Fatalf("seed %d: the disks differ", seed)
		}
	}
	disk := &memoryDisk{data: slices.Clone(padded)}
	thin := NewThin(disk, size, backing)
	storagetest.Must(t, errors.Join(thin.Zero(0, size), thin.Write(0, content), thin.Settle()))
	if disk.written > 0 || !bytes.Equal(disk.data, padded) {
		t.Errorf("a mirror of the backing file wrote %d bytes", disk.written)
	}
}
