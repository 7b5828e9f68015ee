package codec

import (
	"maps"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"

	"handoff/reduce/internal/format"
)

// A Compressor packs one segment at a time. It keeps the codecs' tables and buffers from one segment to the next.
type Compressor struct {
	// Dictionary and Plain are buffers in which the caller may gather a segment.
	Dictionary, Plain []byte

	packed []byte
	tables map[tableKind]*tables
	// buffersSize is what has been reserved for the three buffers.
	buffersSize int64
	segments    int
}

// A tableKind is the segments that can use the same tables.
type tableKind struct {
	codec         Codec
	level         uint8
	hasDictionary bool
}

// tables are empty for a codec that allocates new ones for each segment. Their size is reserved all the same, since
// they stay on the heap until they are collected.
type tables struct {
	zstd   *zstd.Encoder
	mapped []byte
	// size is what has been reserved for them.
	size        int64
	lastSegment int
}

// NewCompressor returns one that belongs to no pool.
func NewCompressor() *Compressor { return &Compressor{tables: map[tableKind]*tables{}} }

func (c *Compressor) tablesFor(kind tableKind) *tables {
	if c.tables[kind] == nil {
		c.tables[kind] = &tables{}
	}
	c.tables[kind].lastSegment = c.segments
	return c.tables[kind]
}

func (c *Compressor) size() int64 {
	size := c.buffersSize
	for _, t := range c.tables {
		size += t.size
	}
	return size
}

// growthFor returns by how much reserve would raise the size.
func (c *Compressor) growthFor(d Demand) int64 {
	var has int64
	if t := c.tables[d.kind]; t != nil {
		has = t.size
	}
	return max(0, d.buffers-c.buffersSize) + max(0, d.tables-has)
}

func (c *Compressor) reserve(d Demand) {
	c.segments++
	c.buffersSize = max(c.buffersSize, d.buffers)
	t := c.tablesFor(d.kind)
	t.size = max(t.size, d.tables)
	// The tables of all zstd levels together would bring the heap to its limit, where the collector never rests.
	const idleSegments = 16
	c.dropTables(func(t *tables) bool { return c.segments-t.lastSegment > idleSegments })
}

func (c *Compressor) dropTables(isUnwanted func(*tables) bool) {
	maps.DeleteFunc(c.tables, func(_ tableKind, t *tables) bool {
		if !isUnwanted(t) {
			return false
		}
		if t.mapped != nil {
			_ = unix.Munmap(t.mapped) // This fails only for memory that is not mapped.
		}
		return true
	})
}

func (c *Compressor) free() { c.dropTables(func(*tables) bool { return true }) }

// workspace returns room for liblzma's tables, or nil if there is none. They are read at
// random, which is quicker on huge pages. Only what a segment touches becomes resident.
func (c *Compressor) workspace() []byte {
	const size = lzmaTables * (format.MaxDictionary + format.MaxContent)
	t := c.tablesFor(tableKind{codec: LZMA})
	if t.mapped == nil {
		const flags = unix.MAP_ANON | unix.MAP_PRIVATE | unix.MAP_NORESERVE
		t.mapped, _ = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, flags)
		_ = unix.Madvise(t.mapped, unix.MADV_HUGEPAGE) // If the kernel refuses, small pages work too.
	}
	return t.mapped
}
