// Package index builds and reads the index of a disk or of saved memory, which finds its blocks by their content.
package index

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"iter"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/reduce"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
	"handoff/storage/internal/stamp"
)

// An index file is a header, a digest for each block, a hash table of block numbers
// plus one, and a table of features: similarity features for a base, and min-hashes in a cache.
// The digest of a block of zeroes is left as a hole. Blocks are numbered along the disk, and
// then once more along each partition of its grid.
const (
	indexMagic   = "HANDOFF INDEX\n"
	indexVersion = 1
	digestsAt    = 4096
	digestSize   = sha256.Size
	maxProbes    = 64
)

const blockSize = reduce.BlockSize

type indexHeader struct {
	Magic      [len(indexMagic)]byte
	Version    uint16
	ID         [sha256.Size]byte
	Size       int64
	Slots      int64 // a power of two
	Features   int64 // the size of that table
	Partitions [image.MaxPartitions]extent.Extent
}

// A ContentID names a disk by what its guest sees, whatever its format or path.
type ContentID string

var errBadIndex = errors.New("the index is damaged, or from a later release")

// isValid also bounds each number, so that no sum of them can overflow.
func (h *indexHeader) isValid() bool {
	numbers := []int64{h.Size, h.Slots, h.Features}
	for _, p := range h.Partitions {
		numbers = append(numbers, p.Offset, p.Length)
	}
	isInBounds := slices.Min(numbers) >= 0 && slices.Max(numbers) <= extent.MaxDiskSize
	return isInBounds && string(h.Magic[:]) == indexMagic && h.Version == indexVersion
}

// blockCount includes the blocks of the grid.
func (h *indexHeader) blockCount() int64 {
	count := extent.RoundUp(h.Size, blockSize) / blockSize
	for _, p := range h.Partitions {
		count += p.Length / blockSize
	}
	return count
}

func (h *indexHeader) tableAt() int64 { return digestsAt + h.blockCount()*digestSize }

// locate returns a block's offset, and how many blocks follow on from there.
func (h *indexHeader) locate(block int64) (offset, run int64) {
	region := extent.Extent{Offset: 0, Length: extent.RoundUp(h.Size, blockSize)}
	for i := 0; block >= region.Length/blockSize; i++ {
		if i == image.MaxPartitions {
			return 0, 0
		}
		block -= region.Length / blockSize
		region = h.Partitions[i]
	}
	return region.Offset + block*blockSize, region.Length/blockSize - block
}

// An identifier hashes a disk's size and its blocks that are not zeroes, in order.
type identifier struct{ hash hash.Hash }

func newIdentifier(size int64) identifier {
	id := identifier{sha256.New()}
	// QEMU rounds a disk's size up to whole sectors too.
	id.add(extent.RoundUp(size, extent.SectorSize), reduce.Digest{})
	return id
}

func (id identifier) add(block int64, digest reduce.Digest) {
	id.hash.Write(binary.BigEndian.AppendUint64(digest[:], uint64(block)))
}

func (id identifier) sum() [sha256.Size]byte { return [sha256.Size]byte(id.hash.Sum(nil)) }

// An Index is a base's disk or memory, as the reducer and the tracker use it.
type Index struct {
	header                  indexHeader
	mapped, table, features []byte
	file                    *image.Image // the index itself, for its holes
	image                   *image.Image // nil if the disk cannot be read; only a destination needs it
}

// Open maps an index, and opens the disk that it is of.
func Open(path string, content image.Layer) (*Index, error) {
	x, err := Map(path)
	if err == nil {
		AttachImage(x, content)
	}
	return x, err
}

// AttachImage opens the disk of an index that Map has returned.
func AttachImage(x *Index, content image.Layer) {
	x.image, _ = image.Open(content) // If that fails, every block reads as damaged.
}

// Map is Open without the disk, which may take a run of qemu-img to open.
func Map(path string) (*Index, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	x := &Index{file: image.OfFile(file)}
	if err := x.load(file); err != nil {
		x.Close()
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return x, nil
}

func (x *Index) load(file *os.File) error {
	if err := x.mapFile(file); err != nil {
		return err
	}
	// A base's blocks are judged by these digests, so they must be right. Checking a large index takes a minute.
	return stamp.CheckOnce(file, func() error { return CheckDigests(x) })
}

func (x *Index) mapFile(file *os.File) error {
	h := &x.header
	if binary.Read(io.NewSectionReader(file, 0, digestsAt), binary.LittleEndian, h) != nil || !h.isValid() {
		return errBadIndex
	}
	size := x.file.Size()
	if h.Slots == 0 || h.Features%8 != 0 || size != h.tableAt()+slotSize*h.Slots+h.Features {
		return errBadIndex
	}
	var err error
	if x.mapped, err = unix.Mmap(int(file.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED); err != nil {
		return err
	}
	x.table = x.mapped[h.tableAt():][:slotSize*h.Slots]
	x.features = x.mapped[size-h.Features:]
	return nil
}

// Close releases the index. Nothing may be using it.
func (x *Index) Close() {
	if x.mapped != nil {
		_ = unix.Munmap(x.mapped) // This fails only for memory that is not mapped.
	}
	x.file.Close()
	if x.image != nil {
		x.image.Close()
	}
}

// ID returns the name of the indexed content.
func (x *Index) ID() ContentID { return ContentID(hex.EncodeToString(x.header.ID[:])) }

func (x *Index) digest(block int64) reduce.Digest {
	return reduce.Digest(x.mapped[digestsAt+block*digestSize:][:digestSize])
}

func slotOf(digest reduce.Digest) uint64 { return binary.LittleEndian.Uint64(digest[:]) }

// Find implements reduce.Base.
func (x *Index) Find(digest reduce.Digest) (int64, bool) {
	for block := range x.probe(slotOf(digest)) {
		if x.digest(block) == digest {
			return block, true
		}
	}
	return 0, false
}

func (x *Index) digestCount() int64 {
	return (int64(len(x.mapped)-len(x.table)-len(x.features)) - digestsAt) / digestSize
}

// probe yields the blocks that the table has from a slot on, up to the first free one.
func (x *Index) probe(home uint64) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		count := x.digestCount()
		for probe := range uint64(maxProbes) {
			slot := (home + probe) & uint64(x.header.Slots-1)
			block := int64(binary.LittleEndian.Uint32(x.table[slotSize*slot:])) - 1
			if block < 0 || block >= count || !yield(block) {
				return
			}
		}
	}
}

// Features implements reduce.Base.
func (x *Index) Features() reduce.FeatureTable { return x.features }

// Read implements reduce.Base.
func (x *Index) Read(first int64, data []byte, digests []reduce.Digest) (damaged []int) {
	for done := 0; done < len(digests); {
		offset, run := x.header.locate(first + int64(done))
		count := len(digests) - done
		if run > 0 {
			count = int(min(int64(count), run))
		}
		read := run > 0 && x.image != nil && x.image.Read(offset, data[done*blockSize:][:count*blockSize]) == nil
		for end := done + count; done < end; done++ {
			digests[done] = reduce.Digest{}
			if read {
				digests[done] = reduce.Sum(data[done*blockSize:][:blockSize])
			}
			if !read || digests[done] != x.digest(first+int64(done)) {
				damaged = append(damaged, done)
			}
		}
	}
	return damaged
}

// Indexed is a disk, or a file of memory pages, that has an index.
type Indexed struct {
	image.Layer
	ID    ContentID `json:"id"`
	Index string    `json:"index"`
}

// Open maps the index.
func (i Indexed) Open() (*Index, error) { return Open(i.Index, i.Layer) }

// CheckDigests finds damage that no time stamp shows. It is for those who take a missing
// digest for a block of zeroes, which nothing would verify later.
func CheckDigests(x *Index) error {
	id := newIdentifier(x.header.Size)
	for block, digest := range AllDataBlocks(x) {
		id.add(block, digest)
	}
	if id.sum() != x.header.ID {
		return errBadIndex
	}
	return nil
}
