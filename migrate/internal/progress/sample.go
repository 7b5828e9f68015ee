package progress

import (
	"context"
	"maps"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/klauspost/compress/zstd"

	"handoff/reduce"
	"handoff/storage"
)

const (
	// A sample has about this many strings, less those that are repeated, zeroes or in a base.
	wantedStrings = 4096
	// window is the length of a string, which is how many bytes the rolling hash remembers.
	window = 64
	// A string's cost is how well so much of the data around it compresses.
	neighbourhood = 4 * reduce.BlockSize
)

// A position is where a byte is written.
type position struct {
	space  reduce.Space
	offset int64
}

// A sampledString stands for the data around it. The sample takes a string by its content, so it finds all copies of
// it, at any alignment. They count once, as the reducer sends them once: a file on a disk, in the page cache and in a
// program's heap.
type sampledString struct {
	// The first copy is the first to be sent, unless the last is read ahead.
	first, last position
	// cost is about how many bytes on the link it stands for. It is 0 if a base has the data.
	cost float64
}

// A sampler takes the strings whose hash is below its threshold.
type sampler struct {
	bases      []reduce.Base
	compressor *zstd.Encoder
	threshold  uint64
	// weight is how many bytes of the first pass each string stands for.
	weight float64

	strings    map[uint64]*sampledString
	compressed []byte
}

// gear gives each byte its term in the rolling hash.
var gear = func() (table [256]uint64) {
	random := rand.NewPCG(1, 1)
	for i := range table {
		table[i] = random.Uint64()
	}
	return table
}()

// takeSample reads about mostRead bytes of a first pass, if that is larger.
func takeSample(ctx context.Context, pass FirstPass, bases []reduce.Base, mostRead int64) ([]*sampledString, error) {
	compressor, err := zstd.NewWriter(nil,
		zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(neighbourhood),
		zstd.WithAllLitEntropyCompression(true))
	if err != nil {
		return nil, err
	}
	oneIn := pass.Bytes/mostRead + 1
	spacing := max(pass.Bytes/oneIn/wantedStrings, reduce.BlockSize)
	s := &sampler{
		bases: bases, compressor: compressor, threshold: math.MaxUint64 / uint64(spacing),
		weight: float64(spacing * oneIn), strings: map[uint64]*sampledString{},
	}
	if err := (&scanner{oneIn: oneIn, visit: s.add}).scan(ctx, pass); err != nil {
		return nil, err
	}
	return slices.Collect(maps.Values(s.strings)), nil
}

func (s *sampler) add(start position, data []byte) {
	for from := 0; from < len(data); from += reduce.BlockSize {
		block := data[from:min(from+reduce.BlockSize, len(data))]
		if reduce.IsZero(block) {
			continue
		}
		for at, hash := s.next(block, 0); at < len(block); at, hash = s.next(block, at+1) {
			s.note(hash, position{start.space, start.offset + int64(from)}, block, data[from/neighbourhood*neighbourhood:])
		}
	}
}

// next returns where the next string of the sample ends, or the block's length if there is none.
func (s *sampler) next(block []byte, from int) (end int, hash uint64) {
	threshold := s.threshold
	for i, b := range block[from:] {
		hash = hash<<1 + gear[b]
		if hash < threshold && i >= window-1 {
			return from + i, hash
		}
	}
	return len(block), 0
}

func (s *sampler) note(hash uint64, at position, block, around []byte) {
	found := s.strings[hash]
	isNew := found == nil
	switch {
	case isNew && len(s.strings) >= 4*wantedStrings:
		return // The first pass is much larger than it was said to be.
	case isNew:
		found = &sampledString{first: at}
		s.strings[hash] = found
	case found.last == at || found.cost == 0:
		return
	}
	found.last = at
	if storage.InBases(s.bases, reduce.Sum(block)) {
		found.cost = 0
	} else if isNew {
		found.cost = s.weight * s.compressedShare(around[:min(neighbourhood, len(around))])
	}
}

func (s *sampler) compressedShare(data []byte) float64 {
	s.compressed = s.compressor.EncodeAll(data, s.compressed[:0])
	return float64(len(s.compressed)) / float64(len(data))
}
