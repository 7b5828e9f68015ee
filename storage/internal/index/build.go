package index

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"math/bits"
	"os"
	"slices"

	"handoff/reduce"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
	"handoff/storage/internal/stamp"
)

// A featureKind is how an index finds similar blocks.
type featureKind struct {
	tableSize func(blocks int64) int64
	add       func(table reduce.FeatureTable, number uint32, block []byte)
}

// maxFeatures is 64 MiB, which covers the similarity features of 4 GiB or the min-hashes of 8 GiB.
var maxFeatures = reduce.FeatureTableSize(1 << 20)

var similarityFeatures = featureKind{
	reduce.FeatureTableSize,
	func(table reduce.FeatureTable, number uint32, block []byte) {
		features := reduce.SketchOf(block)
		table.Add(number, features[:]...)
	},
}

// A min-hash has only two features, so a table of half the size loses few of them.
var minHashFeatures = featureKind{
	func(blocks int64) int64 { return reduce.FeatureTableSize(blocks / 2) },
	func(table reduce.FeatureTable, number uint32, block []byte) {
		for _, feature := range reduce.OutlineOf(block) {
			table.Add(number, uint64(feature))
		}
	},
}

type indexBuilder struct {
	disk     *image.Image
	file     *os.File
	header   indexHeader
	count    int64 // of the blocks that are not zeroes
	id       identifier
	kind     featureKind
	features reduce.FeatureTable
}

// Build reads a disk once, and writes its index to a new file. With no path it only
// works out the disk's ID.
func Build(ctx context.Context, content image.Layer, path string) (ContentID, error) {
	return writeIndex(ctx, content, path, similarityFeatures)
}

// BuildWithMinHashes is Build for a guest's disk, in which a peer looks up similar blocks by their min-hashes.
func BuildWithMinHashes(ctx context.Context, content image.Layer, path string) (ContentID, error) {
	return writeIndex(ctx, content, path, minHashFeatures)
}

// BuildScratch is BuildWithMinHashes and Open, for an empty file that need not have a name. It takes the file over.
func BuildScratch(ctx context.Context, content image.Layer, file *os.File) (*Index, error) {
	x := &Index{file: image.OfFile(file)}
	var err error
	if x.image, err = image.Open(content); err == nil {
		_, err = fillIndex(ctx, x.image, file, minHashFeatures)
	}
	if err == nil {
		err = x.mapFile(file)
	}
	if err != nil {
		x.Close()
		return nil, err
	}
	return x, nil
}

func writeIndex(ctx context.Context, content image.Layer, path string, kind featureKind) (ContentID, error) {
	disk, err := image.Open(content)
	if err != nil {
		return "", err
	}
	defer disk.Close()
	var file *os.File
	if path != "" {
		if file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return "", err
		}
	}
	id, err := fillIndex(ctx, disk, file, kind)
	if errors.Is(err, errTooLarge) {
		err = fmt.Errorf("%s is %w", content.Path, err)
	}
	if file == nil {
		return id, err
	}
	if err == nil {
		stamp.MarkChecked(file)
	}
	return id, errors.Join(err, file.Close())
}

var errTooLarge = errors.New("too large to index")

// fillIndex only works out the disk's ID if file is nil.
func fillIndex(ctx context.Context, disk *image.Image, file *os.File, kind featureKind) (_ ContentID, err error) {
	b := &indexBuilder{disk: disk, file: file, kind: kind}
	b.header = indexHeader{Version: indexVersion, Size: disk.Size()}
	copy(b.header.Magic[:], indexMagic)
	grid := image.ReadGrid(disk)
	copy(b.header.Partitions[:], grid)
	if b.header.blockCount() >= math.MaxUint32 {
		return "", errTooLarge
	}
	b.id = newIdentifier(disk.Size())
	if file != nil {
		var allocated int64
		for e := range disk.Data() {
			allocated += e.Length / blockSize
		}
		b.features = make([]byte, min(kind.tableSize(allocated), maxFeatures))
	}
	if err := b.addRegion(ctx, disk.Data(), 0); err != nil {
		return "", err
	}
	next := extent.RoundUp(disk.Size(), blockSize)
	for _, partition := range grid {
		if err := b.addRegion(ctx, dataWithin(disk, partition), next-partition.Offset); err != nil {
			return "", err
		}
		next += partition.Length
	}
	b.header.ID = b.id.sum()
	b.header.Features = int64(len(b.features))
	if b.file != nil {
		err = b.finish(ctx)
	}
	return ContentID(hex.EncodeToString(b.header.ID[:])), err
}

// dataWithin yields a partition's data, widened to the partition's own blocks.
func dataWithin(disk *image.Image, partition extent.Extent) iter.Seq[extent.Extent] {
	return func(yield func(extent.Extent) bool) {
		for e := range disk.Data() {
			from := max(0, e.Offset-partition.Offset) / blockSize * blockSize
			to := min(partition.Length, extent.RoundUp(e.End()-partition.Offset, blockSize))
			if to > from && !yield(extent.Extent{Offset: partition.Offset + from, Length: to - from}) {
				return
			}
		}
	}
}

// addRegion numbers each block as if it lay shift bytes further on.
func (b *indexBuilder) addRegion(ctx context.Context, extents iter.Seq[extent.Extent], shift int64) error {
	return b.disk.Scan(extents, func(offset int64, data []byte) error {
		var digests []byte
		for number, block := range extent.SplitBlocks(offset+shift, data) {
			digest := SumOrZero(block)
			digests = append(digests, digest[:]...)
			if digest != (reduce.Digest{}) {
				b.addBlock(number, block, digest, shift == 0)
			}
		}
		if b.file == nil || ctx.Err() != nil {
			return context.Cause(ctx)
		}
		_, err := b.file.WriteAt(digests, digestsAt+(offset+shift)/blockSize*digestSize)
		return err
	})
}

func (b *indexBuilder) addBlock(number int64, block []byte, digest reduce.Digest, hasFeatures bool) {
	b.id.add(number, digest)
	if b.file == nil {
		return
	}
	b.count++
	if hasFeatures {
		b.kind.add(b.features, uint32(number), block)
	}
}

// slotsFor leaves at least half of the hash table free.
func slotsFor(blocks int64) int64 { return 2 << bits.Len64(uint64(blocks)) }

func (b *indexBuilder) finish(ctx context.Context) error {
	b.header.Slots = slotsFor(b.count)
	featuresAt := b.header.tableAt() + slotSize*b.header.Slots
	size := featuresAt + b.header.Features
	table := newTableBuilder(b.file, b.header.Slots, windowSlots, size)
	if err := b.addDigests(ctx, table); err != nil {
		return err
	}
	if err := table.write(b.header.tableAt()); err != nil {
		return err
	}
	if _, err := b.file.WriteAt(b.features, featuresAt); err != nil {
		return err
	}
	if err := b.file.Truncate(size); err != nil {
		return err
	}
	if err := binary.Write(io.NewOffsetWriter(b.file, 0), binary.LittleEndian, &b.header); err != nil {
		return err
	}
	return b.file.Sync()
}

// addDigests reads the digests back from the file into the table, now that the table's size is known.
func (b *indexBuilder) addDigests(ctx context.Context, table *tableBuilder) error {
	written := image.OfFile(b.file)
	blockCount := b.header.blockCount()
	// The list is made first, since the table's scratch space makes the file grow.
	extents := slices.Collect(written.DataFrom(digestsAt))
	return written.Scan(slices.Values(extents), func(offset int64, data []byte) error {
		block := (offset - digestsAt) / digestSize
		for digest := range slices.Chunk(data, digestSize) {
			if block < blockCount && !reduce.IsZero(digest) {
				if err := table.add(slotOf(reduce.Digest(digest)), block); err != nil {
					return err
				}
			}
			block++
		}
		return context.Cause(ctx)
	})
}
