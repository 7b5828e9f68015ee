package similar

import "handoff/reduce/internal/format"

const (
	// offsetsPerChunk trades the map's cost for a guest's memory against the waste for scattered writes.
	offsetsPerChunk = 16
	// bytesPerChunk is the most that an offsetMap takes for each chunk.
	bytesPerChunk = 160
)

// An offsetMap has the history's number for the block last sent to each offset, long after its features have been
// forgotten. So a large guest's second pass over memory still finds its first.
type offsetMap struct {
	capacity int64 // in chunks
	chunks   map[chunkKey]*chunk
	order    []chunkKey // oldest first
}

// A chunk has an entry for each of some neighbouring blocks: the low bits of its number plus one, or 0 for none.
type chunk [offsetsPerChunk]uint32

type chunkKey struct {
	space format.Space
	index int64
}

func newOffsetMap(memory int64) offsetMap {
	return offsetMap{capacity: memory / bytesPerChunk, chunks: map[chunkKey]*chunk{}}
}

// swap notes a block's number, and returns that of the block that was sent to its offset before.
func (m *offsetMap) swap(space format.Space, offset, number int64) (earlier int64, found bool) {
	block := offset / format.BlockSize
	key := chunkKey{space, block / offsetsPerChunk}
	entries := m.chunks[key]
	if entries == nil {
		entries = m.add(key)
	}
	entry := &entries[block%offsetsPerChunk]
	low := *entry
	*entry = uint32(number) + 1
	return withLowBits(number, low-1), low != 0
}

// add forgets the oldest chunk, if the map is full.
func (m *offsetMap) add(key chunkKey) *chunk {
	if int64(len(m.order)) == m.capacity {
		delete(m.chunks, m.order[0])
		m.order = m.order[1:]
	}
	m.chunks[key] = new(chunk)
	m.order = append(m.order, key)
	return m.chunks[key]
}

// withLowBits returns the highest number up to newest that ends in these 32 bits.
func withLowBits(newest int64, low uint32) int64 { return newest - int64(uint32(newest)-low) }
