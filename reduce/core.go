package reduce

import (
	"fmt"
	"maps"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"
)

// A core keeps the compressors' tables and buffers from one segment to the next.
type core struct {
	tables                    map[tableKind]*tables
	dictionary, plain, packed []byte
	// buffersSize is what has been reserved for those three.
	buffersSize int64
	segments    int
}

// Modes of one kind use the same tables.
type tableKind struct {
	codec         Codec
	level         uint8
	hasDictionary bool
}

func tableKindOf(mode Mode, hasDictionary bool) tableKind {
	if mode.Codec == Zstd {
		return tableKind{Zstd, mode.Level, hasDictionary}
	}
	return tableKind{codec: mode.Codec}
}

// tables are empty for a codec that makes its own for each segment. Those are garbage afterwards, and so still count.
type tables struct {
	zstd   *zstd.Encoder
	mapped []byte
	// size is what has been reserved for them.
	size        int64
	lastSegment int
}

// A demand is the memory that one segment may need of its core.
type demand struct {
	kind            tableKind
	buffers, tables int64
}

func demandOf(mode Mode, dictionary, plain int64) demand {
	return demand{tableKindOf(mode, dictionary > 0), packingBuffers(dictionary, plain), packingTables(mode, dictionary, plain)}
}

func newCore() *core { return &core{tables: map[tableKind]*tables{}} }

func (c *core) tablesFor(kind tableKind) *tables {
	if c.tables[kind] == nil {
		c.tables[kind] = &tables{}
	}
	c.tables[kind].lastSegment = c.segments
	return c.tables[kind]
}

func (c *core) size() int64 {
	size := c.buffersSize
	for _, t := range c.tables {
		size += t.size
	}
	return size
}

// growthFor returns by how much reserve would raise the size.
func (c *core) growthFor(d demand) int64 {
	var has int64
	if t := c.tables[d.kind]; t != nil {
		has = t.size
	}
	return max(0, d.buffers-c.buffersSize) + max(0, d.tables-has)
}

func (c *core) reserve(d demand) {
	c.segments++
	c.buffersSize = max(c.buffersSize, d.buffers)
	t := c.tablesFor(d.kind)
	t.size = max(t.size, d.tables)
	// All of zstd's together would bring the heap to its limit, where the collector runs without a pause.
	const idleSegments = 16
	c.dropTables(func(t *tables) bool { return c.segments-t.lastSegment > idleSegments })
}

func (c *core) dropTables(isUnwanted func(*tables) bool) {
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

func (c *core) free() { c.dropTables(func(*tables) bool { return true }) }

// workspace returns room for liblzma's tables, or nil if there is none. They are read at
// random, which is quicker on huge pages. Only what a segment touches becomes resident.
func (c *core) workspace() []byte {
	const size = lzmaTables * (maxDictionary + maxContent)
	t := c.tablesFor(tableKind{codec: LZMA})
	if t.mapped == nil {
		t.mapped, _ = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
		_ = unix.Madvise(t.mapped, unix.MADV_HUGEPAGE) // If the kernel refuses, small pages work too.
	}
	return t.mapped
}

// pack falls back to no compression where that is smaller. The frame lasts only while the core is held.
func (c *core) pack(mode Mode, dictionary, plain []byte) (*frame, error) {
	packed, err := codecs[mode.Codec].pack(c, int(mode.Level), dictionary, plain)
	if err != nil {
		return nil, fmt.Errorf("compress with %s: %w", mode, err)
	}
	if len(packed) > len(plain) {
		mode, packed = Mode{Delta: mode.Delta}, plain
	}
	return &frame{header: header{Mode: mode, PlainSize: uint32(len(plain))}, packed: packed}, nil
}
