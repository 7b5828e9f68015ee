package write

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
	"handoff/storage/internal/storagetest"
)

// indexOf puts the index beside the image.
func indexOf(t *testing.T, layer image.Layer) *index.Index {
	t.Helper()
	_, err := index.Build(t.Context(), layer, layer.Path+".index")
	storagetest.Must(t, err)
	base, err := index.Open(layer.Path+".index", layer)
	storagetest.Must(t, err)
	t.Cleanup(base.Close)
	return base
}

func newWriter(t *testing.T, size int64) *FileWriter {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "copy"))
	storagetest.Must(t, err)
	w, err := NewFileWriter(file, size)
	storagetest.Must(t, err)
	t.Cleanup(w.Close)
	return w
}

func TestSeedGivesWayToWritesAndNamesDamage(t *testing.T) {
	content := storagetest.Noise(1, 600*blockSize)
	layer := storagetest.RawFile(t, content)
	base := indexOf(t, layer)
	storagetest.Shell(t, filepath.Dir(layer.Path), `printf damage | dd of=disk.img bs=4096 seek=300 conv=notrunc`)
	w := newWriter(t, 500*blockSize)
	storagetest.Must(t, w.Write(blockSize, storagetest.Noise(2, blockSize)))
	storagetest.Must(t, w.Zero(255*blockSize, 2*blockSize))
	damaged, err := w.Seed(t.Context(), base, 500*blockSize)
	if err != nil || !slices.Equal(damaged, []extent.Extent{{Offset: 300 * blockSize, Length: blockSize}}) {
		t.Fatalf("damaged: %v, %v", damaged, err)
	}
	storagetest.Must(t, w.Write(300*blockSize, content[300*blockSize:][:blockSize]))
	storagetest.Must(t, w.Finish(500*blockSize-7))
	copy(content[blockSize:], storagetest.Noise(2, blockSize))
	clear(content[255*blockSize : 257*blockSize])
	if got, _ := os.ReadFile(w.file.Name()); !bytes.Equal(got, content[:500*blockSize-7]) {
		t.Error("the file differs")
	}
}

func TestSeedTakesNothingByADamagedIndex(t *testing.T) {
	const size = 3 * blockSize
	layer := storagetest.RawFile(t, storagetest.Noise(1, size))
	base := indexOf(t, layer)
	// This zeroes the second digest, which makes its block look like a hole.
	storagetest.Shell(t, filepath.Dir(layer.Path),
		`dd if=/dev/zero of=disk.img.index bs=32 seek=129 count=1 conv=notrunc`)
	damaged, err := newWriter(t, size).Seed(t.Context(), base, size)
	if err != nil || !slices.Equal(damaged, []extent.Extent{{Offset: 0, Length: size}}) {
		t.Errorf("damaged: %v, %v", damaged, err)
	}
}
