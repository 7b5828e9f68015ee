package cache

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"handoff/reduce"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/index"
)

// An inventory is for a peer that cannot look blocks up, as 0.1.0 cannot. It is this header, and then a salted hash
// of each block in a cache. That hash is too short to prove anything. If one ever matches wrongly, the segment's
// digest fails the handoff, and the next handoff has another salt.
type inventoryHeader struct {
	Salt  [16]byte
	Count uint32
}

const (
	saltedHashSize = 8
	// maxListed covers 16 GiB.
	maxListed = 1 << 22
)

func (h *inventoryHeader) saltedHash(digest reduce.Digest) uint64 {
	var salted [len(h.Salt) + len(digest)]byte
	copy(salted[copy(salted[:], h.Salt[:]):], digest[:])
	sum := sha256.Sum256(salted[:])
	return binary.BigEndian.Uint64(sum[:])
}

// WriteInventory tells a source which blocks the cache has, beyond those of the bases.
func (c *Cache) WriteInventory(ctx context.Context, w io.Writer, bases []reduce.Base) error {
	c.indexLeft(ctx)
	var header inventoryHeader
	rand.Read(header.Salt[:])
	var hashes []byte
	seen := map[uint64]struct{}{}
	list := func(p blockAddress, digest reduce.Digest) {
		prefix := binary.LittleEndian.Uint64(digest[:])
		_, again := seen[prefix]
		if !again && digest != (reduce.Digest{}) && len(c.listed) < maxListed && !InBases(bases, digest) {
			seen[prefix] = struct{}{}
			c.listed = append(c.listed, p)
			hashes = binary.BigEndian.AppendUint64(hashes, header.saltedHash(digest))
		}
	}
	c.mu.Lock()
	if c.blocks != nil {
		for slot, digest := range c.blocks.Slots() {
			list(blockAddress{-1, slot}, digest)
		}
	}
	for i, disk := range c.left {
		for block, digest := range index.AllDataBlocks(disk.index) {
			list(blockAddress{int32(i), uint32(block)}, digest)
		}
	}
	c.mu.Unlock()
	header.Count = uint32(len(hashes) / saltedHashSize)
	if err := binary.Write(w, binary.BigEndian, &header); err != nil {
		return err
	}
	for piece := range slices.Chunk(hashes, extent.ChunkSize) {
		if _, err := w.Write(piece); err != nil {
			return err
		}
	}
	return nil
}

// InBases reports whether one of the bases has a block.
func InBases(bases []reduce.Base, digest reduce.Digest) bool {
	return slices.ContainsFunc(bases, func(base reduce.Base) bool {
		_, found := base.Find(digest)
		return found
	})
}

// An Inventory is a peer's cache, as a base for the encoder. It must be loaded before use.
type Inventory struct {
	header inventoryHeader
	blocks map[uint64]uint32
}

// Load reads what WriteInventory wrote, and no more.
func (x *Inventory) Load(r io.Reader) error {
	if err := binary.Read(r, binary.BigEndian, &x.header); err != nil {
		return err
	}
	if x.header.Count > maxListed {
		return fmt.Errorf("the peer's cache lists %d blocks, which is over the limit of %d", x.header.Count, maxListed)
	}
	x.blocks = map[uint64]uint32{}
	in := bufio.NewReader(io.LimitReader(r, int64(x.header.Count)*saltedHashSize))
	var entry [saltedHashSize]byte
	for block := range x.header.Count {
		if _, err := io.ReadFull(in, entry[:]); err != nil {
			return err
		}
		x.blocks[binary.BigEndian.Uint64(entry[:])] = block
	}
	return nil
}

// Find implements reduce.Base.
func (x *Inventory) Find(digest reduce.Digest) (int64, bool) {
	if len(x.blocks) == 0 {
		return 0, false
	}
	block, found := x.blocks[x.header.saltedHash(digest)]
	return int64(block), found
}

// IsEmpty is for an inventory that has been loaded.
func (x *Inventory) IsEmpty() bool { return len(x.blocks) == 0 }

// Features implements reduce.Base.
func (*Inventory) Features() reduce.FeatureTable { return nil }

// Read implements reduce.Base. Only the peer has the blocks.
func (*Inventory) Read(int64, []byte, []reduce.Digest) []int { return []int{0} }
