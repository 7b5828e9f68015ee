// Package replay runs a stored guest through the reducer, with no link, to measure modes.
package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"handoff/adapt"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

const (
	memorySpace reduce.Space = iota
	diskSpace
)

// A Guest is a disk and a save image, of which either may be missing, and their base.
type Guest struct {
	disk, memory string
	trial        reduce.Trial
	closers      []func()
}

// Open takes a base that may be nil. The histories' files go in scratchDir.
func Open(disk, memory string, base *storage.Base, scratchDir string) (*Guest, error) {
	g := &Guest{disk: disk, memory: memory}
	g.trial.HistoryBlocks = reduce.MaxHistoryBlocks
	g.trial.Origins = map[reduce.Space]int{}
	if err := g.open(base, scratchDir); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

func (g *Guest) open(base *storage.Base, scratchDir string) error {
	for i := range g.trial.Spills {
		file, err := storage.Scratch(scratchDir)
		if err != nil {
			return err
		}
		g.trial.Spills[i] = file
		g.closers = append(g.closers, func() { file.Close() })
	}
	if base == nil {
		return nil
	}
	if err := g.addBase(diskSpace, &base.Disk); err != nil {
		return err
	}
	return g.addBase(memorySpace, base.Memory)
}

func (g *Guest) addBase(space reduce.Space, content *storage.Indexed) error {
	if content == nil {
		return nil
	}
	index, err := content.Open()
	if err == nil {
		g.trial.Origins[space] = len(g.trial.Bases)
		g.trial.Bases = append(g.trial.Bases, index)
		g.closers = append(g.closers, index.Close)
	}
	return err
}

// Close releases the base and the scratch files.
func (g *Guest) Close() {
	for _, closer := range g.closers {
		closer()
	}
}

// Produce writes the guest in the order of a handoff.
func (g *Guest) Produce(sink reduce.Sink) error {
	if g.disk != "" {
		image, err := storage.OpenImage(storage.Layer{Path: g.disk})
		if err != nil {
			return err
		}
		defer image.Close()
		write := func(offset int64, data []byte) error { return sink.Write(diskSpace, offset, data) }
		if err := image.Scan(image.Data(), write); err != nil {
			return err
		}
	}
	if g.memory == "" {
		return nil
	}
	return qemu.ParseSave(g.memory, sink)
}

// Run measures one way of reducing what produce writes.
func (g *Guest) Run(
	ctx context.Context, cores int, tuning reduce.Tuning, produce func(reduce.Sink) error,
) (reduce.Stats, error) {
	trial := g.trial
	trial.Cores = reduce.NewCores(cores)
	return trial.Run(ctx, tuning, produce)
}

// A sample is runs of a guest's new blocks, taken evenly from all of them.
type sample struct {
	reduce.Sink // takes all but the blocks

	bases []reduce.Base
	limit int
	seen  map[reduce.Digest]bool
	// Every stride-th run is kept.
	runs          [][]write
	count, stride int
}

type write struct {
	space  reduce.Space
	offset int64
	data   []byte
}

const runBlocks = 64

func (s *sample) Write(space reduce.Space, offset int64, data []byte) error {
	for block := range slices.Chunk(data, reduce.BlockSize) {
		digest := reduce.Sum(block)
		if !s.seen[digest] && !reduce.IsZero(block) && !storage.InBases(s.bases, digest) {
			s.seen[digest] = true
			s.take(write{space, offset, block})
		}
		offset += reduce.BlockSize
	}
	return nil
}

func (s *sample) take(w write) {
	run := s.count / runBlocks
	starts := s.count%runBlocks == 0
	s.count++
	if starts && run%s.stride == 0 && len(s.runs)*runBlocks*reduce.BlockSize >= 2*s.limit {
		for i := range (len(s.runs) + 1) / 2 {
			s.runs[i] = s.runs[2*i]
		}
		s.runs = s.runs[:(len(s.runs)+1)/2]
		s.stride = 2 * s.stride
	}
	if run%s.stride != 0 {
		return
	}
	if starts {
		s.runs = append(s.runs, nil)
	}
	w.data = slices.Clone(w.data)
	s.runs[len(s.runs)-1] = append(s.runs[len(s.runs)-1], w)
}

func (s *sample) produce(sink reduce.Sink) error {
	for _, w := range slices.Concat(s.runs...) {
		if err := sink.Write(w.space, w.offset, w.data); err != nil {
			return err
		}
	}
	return nil
}

// Profile measures every mode on a sample of the guest's new blocks, and reports each to progress. The sample has
// between bytes and twice that.
func (g *Guest) Profile(ctx context.Context, bytes int, progress io.Writer) (adapt.Profile, error) {
	s := &sample{Sink: reduce.Discard, bases: g.trial.Bases, limit: bytes, seen: map[reduce.Digest]bool{}, stride: 1}
	if err := g.Produce(s); err != nil {
		return nil, err
	}
	if s.count*reduce.BlockSize < 1<<20 {
		return nil, errors.New("the guest has under 1 MiB that its base lacks, which is too little to measure")
	}
	profile := adapt.Profile{}
	for _, mode := range reduce.Modes() {
		stats, err := g.Run(ctx, 1, reduce.Tuning{Mode: mode, SegmentSize: 1 << 20}, s.produce)
		if err != nil {
			return nil, err
		}
		cost := adapt.CostOf(stats.Total())
		if mode.Codec == reduce.TPAQ {
			// The profile has one decoder's time, since peers have different numbers of them.
			cost.D *= float64(reduce.Decoders())
		}
		profile[mode] = cost
		fmt.Fprintf(progress, "%-18s %8.1f MB/s  ratio %.3f\n", mode, 1e3/profile[mode].P, profile[mode].R)
	}
	return profile, nil
}
