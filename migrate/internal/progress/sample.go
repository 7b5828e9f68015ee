package progress

import (
	"context"
	"hash/crc32"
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
	// A string is taken by a hash of its first hashedLength bytes. It is so long that the reducer could use a copy of it.
	hashedLength, stringLength = 64, 512
	// A string's cost is how well so much of the data around it compresses.
	neighbourhood = 4 * reduce.BlockSize
	// A block that has so many of its features in a base costs next to nothing.
	closeMatch = 4
	// Until memory has been sampled, it is taken to cost this share of its size.
	memoryShare = 0.04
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
	// isInMemory means that no disk has it. isGuess means that it stands for all of the memory, and has no position.
	isInMemory, isGuess bool
}

// A sampler takes the strings whose hash is below its threshold.
type sampler struct {
	bases      []reduce.Base
	compressor *zstd.Encoder
	threshold  uint64
	// weight is how many bytes of the first pass each string stands for.
	weight float64

	strings     map[uint32]*sampledString
	compressed  []byte
	readsMemory bool
}

// gear gives each byte its term in the rolling hash.
var gear = func() (table [256]uint64) {
	random := rand.NewPCG(1, 1)
	for i := range table {
		table[i] = random.Uint64()
	}
	return table
}()

// takeSample reads about mostRead bytes of a first pass, if that is larger. It calls early with a sample of the disks
// and a guess for the memory, unless that guess would be most of it.
func takeSample(
	ctx context.Context, pass FirstPass, bases []reduce.Base, mostRead int64, early func([]sampledString),
) ([]sampledString, error) {
	compressor, err := zstd.NewWriter(nil,
		zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(neighbourhood),
		zstd.WithAllLitEntropyCompression(true))
	if err != nil {
		return nil, err
	}
	oneIn := pass.bytes()/mostRead + 1
	spacing := max(pass.bytes()/oneIn/wantedStrings, reduce.BlockSize)
	// No string begins near a block's end.
	const startsInBlock = reduce.BlockSize - stringLength
	s := &sampler{
		bases: bases, compressor: compressor, threshold: math.MaxUint64 / uint64(spacing),
		weight: float64(spacing*oneIn) * reduce.BlockSize / startsInBlock, strings: map[uint32]*sampledString{},
	}
	scanner := &scanner{oneIn: oneIn, visit: s.add}
	for _, disk := range pass.Disks {
		if err := scanner.scanDisk(ctx, disk); err != nil {
			return nil, err
		}
	}
	if pass.Memory != nil {
		guess := sampledString{isInMemory: true, isGuess: true, cost: memoryShare * float64(pass.MemoryBytes)}
		if sample := s.sample(); guess.cost < costOf(sample) {
			early(append(sample, guess))
		}
		s.readsMemory = true
		if err := scanner.scanMemory(ctx, *pass.Memory); err != nil {
			return nil, err
		}
	}
	return s.sample(), nil
}

func costOf(sample []sampledString) (cost float64) {
	for _, s := range sample {
		cost += s.cost
	}
	return cost
}

func (s *sampler) sample() (all []sampledString) {
	for _, found := range s.strings {
		all = append(all, *found)
	}
	return all
}

func (s *sampler) add(start position, data []byte) {
	for from := 0; from < len(data); from += reduce.BlockSize {
		block := data[from:min(from+reduce.BlockSize, len(data))]
		if reduce.IsZero(block) {
			continue
		}
		around := data[from/neighbourhood*neighbourhood:]
		for rest := s.next(block); rest != nil; rest = s.next(rest[hashedLength:]) {
			at := position{start.space, start.offset + int64(from)}
			s.note(crc32.ChecksumIEEE(rest[:stringLength]), at, block, around[:min(neighbourhood, len(around))])
		}
	}
}

// next returns data from the start of its first string of the sample on, or nil.
func (s *sampler) next(data []byte) []byte {
	var hash uint64
	threshold := s.threshold
	for i, b := range data[:max(0, len(data)-stringLength+hashedLength)] {
		hash = hash<<1 + gear[b]
		if hash < threshold && i >= hashedLength-1 {
			return data[i+1-hashedLength:]
		}
	}
	return nil
}

func (s *sampler) note(key uint32, at position, block, around []byte) {
	found := s.strings[key]
	isNew := found == nil
	switch {
	case isNew && len(s.strings) >= 4*wantedStrings:
		return // The first pass is much larger than it was said to be.
	case isNew:
		found = &sampledString{first: at, isInMemory: s.readsMemory}
		s.strings[key] = found
	case found.last == at || found.cost == 0:
		return
	}
	found.last = at
	if storage.InBases(s.bases, reduce.Sum(block)) {
		found.cost = 0
	} else if isNew {
		found.cost = s.weight * s.compressedShare(around) * s.unlikeBases(block)
	}
}

// unlikeBases runs from 0, for a block that has a close match in a base, to 1.
func (s *sampler) unlikeBases(block []byte) float64 {
	matches := 0
	for _, feature := range reduce.SketchOf(block) {
		hasFeature := func(base reduce.Base) bool {
			_, isFound := base.Features().Find(feature)
			return isFound
		}
		if slices.ContainsFunc(s.bases, hasFeature) {
			matches++
		}
	}
	return max(0, 1-float64(matches)/closeMatch)
}

func (s *sampler) compressedShare(data []byte) float64 {
	s.compressed = s.compressor.EncodeAll(data, s.compressed[:0])
	return float64(len(s.compressed)) / float64(len(data))
}
