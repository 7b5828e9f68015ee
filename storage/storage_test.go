package storage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/reduce"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func rawFile(t testing.TB, content []byte) Layer {
	t.Helper()
	layer := Layer{filepath.Join(t.TempDir(), "disk.img"), Raw}
	must(t, os.WriteFile(layer.Path, content, 0o600))
	return layer
}

func open(t testing.TB, layer Layer) *Image {
	t.Helper()
	image, err := OpenImage(layer)
	must(t, err)
	t.Cleanup(func() { image.Close() })
	return image
}

func identify(t testing.TB, c *Catalog, layer Layer) *Index {
	t.Helper()
	indexed, err := c.Identify(t.Context(), layer)
	must(t, err)
	index, err := indexed.Open()
	must(t, err)
	t.Cleanup(index.Close)
	return index
}

func shell(t *testing.T, dir, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func TestContentHasOneNameInEveryFormat(t *testing.T) {
	content := slices.Concat(noise(1, 70_000), make([]byte, 3<<20), bytes.Repeat([]byte("text"), 50_000), noise(2, 1001))
	raw, c := rawFile(t, content), NewCatalog(t.TempDir())
	dir := filepath.Dir(raw.Path)
	shell(t, dir, `
		qemu-img convert -O raw disk.img sparse
		qemu-img convert -O qcow2 -o cluster_size=512 disk.img small
		qemu-img convert -O qcow2 -c disk.img zlib
		qemu-img convert -O qcow2 -c -o compression_type=zstd disk.img zstd
		qemu-img convert -O qcow2 -o extended_l2=on disk.img subclusters
		qemu-img create -q -f qcow2 -o cluster_size=2M -b zlib -F qcow2 coarse
		qemu-img create -q -f qcow2 -b sparse -F raw middle
		qemu-img create -q -f qcow2 -b middle -F qcow2 top
		qemu-img create -q -f qcow2 -b top -F qcow2 zeroed; qemu-io -c 'write -z 0 64k' zeroed
		qemu-img create -q -f qcow2 -o extended_l2=on -b top -F qcow2 changed; qemu-io -c 'write 2M 2k' changed`)
	want := identify(t, c, raw).ID()
	for _, name := range []string{"sparse", "small", "zlib", "zstd", "subclusters", "coarse", "top", "zeroed", "changed"} {
		index := identify(t, c, Layer{Path: filepath.Join(dir, name)})
		if same := name != "zeroed" && name != "changed"; (index.ID() == want) != same {
			t.Errorf("%s: the same content is %t, but the IDs say otherwise", name, same)
		}
		block, found := index.Find(reduce.Sum(content[16*blockSize : 17*blockSize]))
		got := make([]byte, blockSize)
		if !found || index.Read(block, got, make([]reduce.Digest, 1)) != nil || !bytes.Equal(got, content[16*blockSize:17*blockSize]) {
			t.Errorf("%s: block 16 was not found and read", name)
		}
	}
}

func TestIdentifyFollowsAChangeDownTheChain(t *testing.T) {
	raw, c := rawFile(t, noise(1, 1<<20)), NewCatalog(t.TempDir())
	top := Layer{raw.Path + ".top", QCOW2}
	shell(t, filepath.Dir(raw.Path), `qemu-img create -q -f qcow2 -b disk.img -F raw disk.img.top`)
	before := identify(t, c, top).ID()
	shell(t, filepath.Dir(raw.Path), `touch -r disk.img then; printf x | dd of=disk.img conv=notrunc; touch -r then disk.img`)
	if identify(t, c, top).ID() == before {
		t.Error("the old index was trusted")
	}
	must(t, errors.Join(os.Remove(top.Path), c.Refresh(t.Context(), nil)))
	if left, _ := filepath.Glob(filepath.Join(c.dir, "images", "*")); len(left) > 0 {
		t.Errorf("%s was left behind", left)
	}
}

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
	content := slices.Concat(noise(1, 20*blockSize), make([]byte, 10*blockSize), noise(2, 9*blockSize+512))
	backing, padded := open(t, rawFile(t, content)), slices.Concat(content, make([]byte, size-len(content)))
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		got, want := &memoryDisk{data: slices.Clone(padded)}, &memoryDisk{data: slices.Clone(padded)}
		thin := NewThin(got, size, backing)
		for range 20 {
			offset := random.Int64N(size/sectorSize) * sectorSize
			length, kind := min(size-offset, (1+random.Int64N(40))*sectorSize), random.IntN(7)
			for _, disk := range []Writer{thin, want} {
				switch kind / 2 {
				case 0:
					must(t, disk.Zero(offset, length))
				case 1:
					must(t, disk.Write(offset, padded[offset:][:length]))
				case 2:
					must(t, disk.Write(offset, noise(byte(offset), int(length))))
				default:
					must(t, thin.Settle())
				}
			}
		}
		must(t, thin.Settle())
		if !bytes.Equal(got.data, want.data) {
			t.Fatalf("seed %d: the disks differ", seed)
		}
	}
	disk := &memoryDisk{data: slices.Clone(padded)}
	thin := NewThin(disk, size, backing)
	must(t, errors.Join(thin.Zero(0, size), thin.Write(0, content), thin.Settle()))
	if disk.written > 0 || !bytes.Equal(disk.data, padded) {
		t.Errorf("a mirror of the backing file wrote %d bytes", disk.written)
	}
}

func TestSeedGivesWayToWritesAndNamesDamage(t *testing.T) {
	content := noise(1, 600*blockSize)
	layer := rawFile(t, content)
	base := identify(t, NewCatalog(t.TempDir()), layer)
	shell(t, filepath.Dir(layer.Path), `printf damage | dd of=disk.img bs=4096 seek=300 conv=notrunc`)
	file, err := os.Create(filepath.Join(t.TempDir(), "copy"))
	must(t, err)
	w, err := NewFileWriter(file, 500*blockSize)
	must(t, err)
	defer w.Close()
	must(t, errors.Join(w.Write(blockSize, noise(2, blockSize)), w.Zero(255*blockSize, 2*blockSize)))
	damaged, err := w.Seed(t.Context(), base, 500*blockSize)
	if err != nil || !slices.Equal(damaged, []Extent{{300 * blockSize, blockSize}}) {
		t.Fatalf("damaged: %v, %v", damaged, err)
	}
	must(t, errors.Join(w.Write(300*blockSize, content[300*blockSize:][:blockSize]), w.Finish(500*blockSize-7)))
	copy(content[blockSize:], noise(2, blockSize))
	clear(content[255*blockSize : 257*blockSize])
	if got, _ := os.ReadFile(file.Name()); !bytes.Equal(got, content[:500*blockSize-7]) {
		t.Error("the file differs")
	}
}

func partitioned() []byte {
	disk := make([]byte, 1<<20)
	entry := func(table, slot int, kind byte, start, sectors uint32) {
		at := disk[table*sectorSize+446+16*slot:]
		at[4] = kind
		binary.LittleEndian.PutUint64(at[8:], uint64(sectors)<<32|uint64(start))
		copy(disk[table*sectorSize+510:], "\x55\xaa")
	}
	entry(0, 0, 0x83, 63, 83)
	entry(0, 1, 0x83, 256, 80)
	entry(0, 2, 0x05, 400, 1000)
	entry(400, 0, 0x83, 63, 80)
	return disk
}

func TestGridFollowsUnalignedPartitions(t *testing.T) {
	grid := ReadGrid(open(t, rawFile(t, partitioned())))
	if want := (Grid{{63 * 512, 80 * 512}, {463 * 512, 80 * 512}}); !slices.Equal(grid, want) {
		t.Fatalf("got %v, want %v", grid, want)
	}
	want := []Extent{{64 * 512, 7 * 512}, {71 * 512, 72 * 512}, {143 * 512, 512}, {144 * 512, 56 * 512}}
	if got := slices.Collect(grid.Cut(Extent{64 * 512, 136 * 512})); !slices.Equal(got, want) {
		t.Errorf("cut into %v, want %v", got, want)
	}
}

func FuzzGrid(f *testing.F) {
	f.Add(partitioned()[:sectorSize])
	f.Add(slices.Concat(make([]byte, 450), []byte{0xee}, make([]byte, 59), []byte("\x55\xaaEFI PART"), bytes.Repeat([]byte{0, 0, 0, 0, 0, 0, 0, 1}, 99)))
	f.Fuzz(func(t *testing.T, start []byte) {
		var end int64
		for piece := range ReadGrid(open(t, rawFile(t, append(start, make([]byte, 1<<18)...)))).Cut(Extent{0, 1 << 18}) {
			if piece.Offset != end || piece.Length <= 0 {
				t.Fatalf("%v follows %d", piece, end)
			}
			end = piece.End()
		}
	})
}

func FuzzIndex(f *testing.F) {
	content := rawFile(f, noise(1, 3*blockSize))
	_, err := buildIndex(f.Context(), content, content.Path+".index")
	must(f, err)
	valid, err := os.ReadFile(content.Path + ".index")
	must(f, err)
	f.Add(valid)
	f.Add(valid[:len(valid)-1])
	f.Fuzz(func(t *testing.T, file []byte) {
		index, err := openIndex(rawFile(t, file).Path, content)
		if err != nil {
			return
		}
		defer index.Close()
		if block, found := index.Find(reduce.Sum(noise(1, blockSize))); found && index.Read(block, make([]byte, blockSize), make([]reduce.Digest, 1)) == nil && block != 0 {
			t.Errorf("block 0 was found at %d", block)
		}
		if index.Read(1<<50, make([]byte, blockSize), make([]reduce.Digest, 1)) == nil {
			t.Error("it vouched for a block past its end")
		}
	})
}

func TestReplacementCanBeUndoneAtEveryStep(t *testing.T) {
	for step := range 4 {
		old := rawFile(t, []byte("old"))
		r, err := Draft(Info{Layer: old, Size: 10}, Owner{User: "0", Group: "0", Mode: 0o600}, false)
		must(t, err)
		want := "old"
		switch step {
		case 1:
			must(t, os.Rename(r.Path, r.Aside))
		case 2:
			must(t, r.Install())
		case 3:
			must(t, errors.Join(r.Install(), os.WriteFile(r.Draft, []byte("theirs"), 0o600), os.Rename(r.Draft, r.Path)))
			want = "theirs"
		}
		must(t, errors.Join(r.Undo(), r.Undo()))
		files, _ := os.ReadDir(filepath.Dir(old.Path))
		if got, _ := os.ReadFile(old.Path); string(got) != want || len(files) != 1+step/3 {
			t.Errorf("step %d left %q, among %v", step, got, files)
		}
	}
}

func TestConfine(t *testing.T) {
	root := t.TempDir()
	shell(t, root, `mkdir images images2 out; ln -s images link; ln -s ../out images/escape; ln -s ../out/none images/dangling`)
	for path, problem := range map[string]string{
		"/images/new/disk": "", "/link/disk": "",
		"/images": "outside", "/images2/disk": "outside", "/images/escape/disk": "outside",
		"/images/dangling": "symlink to nothing", "/images/../out/disk": "not a plain",
	} {
		_, err := Confine(root+path, []string{root + "/link"})
		if (err == nil) != (problem == "") || err != nil && !strings.Contains(err.Error(), problem) {
			t.Errorf("%s: got %v, want %q", path, err, problem)
		}
	}
}
