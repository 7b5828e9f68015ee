package codec

// The sizes below are upper bounds, which TestCodecsKeepToTheirEstimates compares with what is allocated.

// A Demand is the memory that one segment may need of its compressor.
type Demand struct {
	kind            tableKind
	buffers, tables int64
}

// DemandOf takes the sizes of a segment's dictionary and of its plain bytes.
func DemandOf(c Codec, level uint8, dictionary, plain int64) Demand {
	kind := tableKind{codec: c}
	if c == Zstd {
		kind = tableKind{Zstd, level, dictionary > 0}
	}
	return Demand{kind, packingBuffers(dictionary, plain), packingTables(c, level, dictionary, plain)}
}

// Size returns the demand in bytes.
func (d Demand) Size() int64 { return d.buffers + d.tables }

// packingBuffers is the size of a compressor's own buffers, with any codec.
func packingBuffers(dictionary, plain int64) int64 { return (dictionary + 2*plain) * 5 / 4 }

func packingTables(c Codec, level uint8, dictionary, plain int64) int64 {
	switch c {
	case Zstd:
		tables := zstdTables[level]
		if dictionary > 0 {
			tables *= 2 // zstd keeps separate tables for the dictionary.
		}
		return tables + zstdWindow + 2<<20 + 2*plain
	case Gzip:
		return 2<<20 + 4*plain
	case Bzip2:
		return 24<<20 + 4*plain
	case LZMA:
		return lzmaTables*(dictionary+plain) + 8<<20
	case TPAQ:
		return tpaqLevels[level].memoryFor(dictionary, plain)
	}
	return 0
}

// MemoryToUnpack reads the level from the packed bytes, as the decoder will, since a peer's header may name another.
func MemoryToUnpack(c Codec, packed []byte, dictionary, plain int64) int64 {
	switch c {
	case Zstd, Gzip:
		return 2 << 20
	case Bzip2:
		return 12 << 20
	case LZMA:
		return 4*(dictionary+plain) + 1<<20
	case TPAQ:
		return tpaqLevelOf(packed).memoryFor(dictionary, plain)
	}
	return 0
}
