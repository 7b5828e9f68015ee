package index

import (
	"os"
	"testing"

	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/storagetest"
)

func TestMostSpaceIsALittleOverWhatAnIndexTakes(t *testing.T) {
	const blocks = 500
	for name, stride := range map[string]int64{"dense": blockSize, "scattered": 1 << 20} {
		content := storagetest.RawFile(t, nil)
		file, err := os.OpenFile(content.Path, os.O_WRONLY, 0)
		storagetest.Must(t, err)
		defer file.Close()
		for i := range int64(blocks) {
			_, err := file.WriteAt(storagetest.Noise(byte(i), blockSize), i*stride)
			storagetest.Must(t, err)
		}
		most, err := MostSpace(content)
		storagetest.Must(t, err)
		_, err = BuildWithMinHashes(t.Context(), content, content.Path+".index")
		storagetest.Must(t, err)
		built, err := os.Stat(content.Path + ".index")
		storagetest.Must(t, err)
		// The file system's own blocks, which list a file's extents, are not foreseen.
		if taken := hostfile.Allocated(built); taken > most+most/50 || taken < most/2 {
			t.Errorf("%s: it takes %d bytes, and at most %d were expected", name, taken, most)
		}
	}
}
