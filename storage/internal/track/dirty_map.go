package track

import (
	"iter"
	"math/bits"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"handoff/reduce"
	"handoff/storage/internal/extent"
)

// A dirtyMap is two bits for each block of a tracked file, in memory that its
// FUSE server shares with the daemon. Nothing is lost when the daemon dies, and
// as the map lives under /run, a crash of the host leaves no stale map.
//
// The server marks a block after it has written it, and the daemon clears a mark
// before it reads the block. So a write is either read or still marked.
type dirtyMap struct {
	file     *os.File
	words    []dirtyWord
	reserved atomic.Int64
	// summary is nil if the server keeps none.
	summary dirtySummary
	// times is nil except in the server.
	times *writeTimes
}

type dirtyWord struct {
	differs atomic.Uint64 // from the base
	fresh   atomic.Uint64 // written since a handoff last asked
}

const (
	blockSize    = reduce.BlockSize
	wordSpan     = 64 * blockSize
	wordSize     = int64(unsafe.Sizeof(dirtyWord{}))
	dirtyMapSize = extent.MaxDiskSize / wordSpan * wordSize
	reserveStep  = 1 << 30
)

func mapDirty(file *os.File) (*dirtyMap, error) {
	words, err := mapWords[dirtyWord](file, dirtyMapSize/wordSize)
	if err != nil {
		return nil, err
	}
	return &dirtyMap{file: file, words: words}, nil
}

func (m *dirtyMap) openSummary(dir *os.Root, flags int) error {
	file, err := dir.OpenFile(summaryFile, os.O_RDWR|flags, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := unix.Fallocate(int(file.Fd()), 0, 0, summarySize); err != nil {
		return err
	}
	m.summary, err = mapWords[atomic.Uint64](file, summarySize/8)
	return err
}

// reserve must come before any use of the map for a file of this size. It allocates that part of the map.
func (m *dirtyMap) reserve(size int64) error {
	if size <= m.reserved.Load() {
		return nil
	}
	if size > extent.MaxDiskSize {
		return unix.EFBIG
	}
	size = extent.RoundUp(size, reserveStep)
	if err := unix.Fallocate(int(m.file.Fd()), 0, 0, size/wordSpan*wordSize); err != nil {
		return err
	}
	if m.times != nil {
		if err := m.times.reserve(size); err != nil {
			return err
		}
	}
	m.reserved.Store(size)
	return nil
}

func (m *dirtyMap) markWritten(e extent.Extent) {
	for word, mask := range extent.Masks(extent.Blocks(e)) {
		m.words[word].differs.Or(mask)
		m.words[word].fresh.Or(mask)
	}
	if m.summary != nil {
		m.summary.mark(e)
	}
	if m.times != nil {
		m.times.mark(e)
	}
}

func (m *dirtyMap) markDiffering(e extent.Extent) {
	for word, mask := range extent.Masks(extent.Blocks(e)) {
		m.words[word].differs.Or(mask)
	}
}

// collect gathers what take returns for each word that any process has reserved.
func (m *dirtyMap) collect(take func(*dirtyWord) uint64) (extent.Set, error) {
	stat, err := m.file.Stat()
	if err != nil {
		return nil, err
	}
	return extent.SetOfWords(m.words[:stat.Size()/wordSize], take), nil
}

// freshWords yields the numbers of the words that have fresh marks. With take, the caller must clear them.
func (m *dirtyMap) freshWords(take bool) (iter.Seq[int64], error) {
	stat, err := m.file.Stat()
	if err != nil {
		return nil, err
	}
	count := stat.Size() / wordSize / regionWords
	return func(yield func(int64) bool) {
		for region := range m.summary.regions(count, take) {
			for word := region * regionWords; word < (region+1)*regionWords; word++ {
				if m.words[word].fresh.Load() != 0 && !yield(word) {
					return
				}
			}
		}
	}, nil
}

// takeFresh returns the blocks with fresh marks, and clears those.
func (m *dirtyMap) takeFresh() (extent.Set, error) {
	words, err := m.freshWords(true)
	if err != nil {
		return nil, err
	}
	fresh := extent.Set{}
	for word := range words {
		for marks := m.words[word].fresh.Swap(0); marks != 0; marks &= marks - 1 {
			block := word*64 + int64(bits.TrailingZeros64(marks))
			fresh.Add(block, block+1)
		}
	}
	return fresh, nil
}

func (m *dirtyMap) countFresh() (blocks int64) {
	words, err := m.freshWords(false)
	if err != nil {
		return 0 // The next takeFresh reports the error.
	}
	for word := range words {
		blocks += int64(bits.OnesCount64(m.words[word].fresh.Load()))
	}
	return blocks
}

func (m *dirtyMap) close() {
	if m.summary != nil {
		unmapWords(m.summary)
	}
	if m.times != nil {
		m.times.close()
	}
	unmapWords(m.words)
	m.file.Close()
}
