package extent

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// runsIn returns the runs of a model whose first element stands for origin.
func runsIn(model []bool, origin int64) (runs []Extent) {
	for i, member := range model {
		switch {
		case member && i > 0 && model[i-1]:
			runs[len(runs)-1].Length++
		case member:
			runs = append(runs, Extent{origin + int64(i), 1})
		}
	}
	return runs
}

func TestSetAgreesWithASlice(t *testing.T) {
	// The model lies across the end of a shard, where numbers outgrow 32 bits.
	const size = 3 << 16
	const origin = 1<<32 - size/2
	random := rand.New(rand.NewPCG(1, 0))
	someRange := func(maxBits int) (first, end int64) {
		first = random.Int64N(size)
		return first, min(size, first+random.Int64N(1<<random.IntN(maxBits)))
	}
	b, model := Set{}, make([]bool, size)
	change := func(maxBits int) {
		first, end := someRange(maxBits)
		member := random.IntN(2) == 0
		if member {
			b.Add(origin+first, origin+end)
		} else {
			b.Remove(origin+first, origin+end)
		}
		for i := first; i < end; i++ {
			model[i] = member
		}
	}
	for round := range 100 {
		// Many small changes and a few large ones take roaring through all its kinds of container.
		for range 1000 {
			change(4)
		}
		if round >= 50 {
			change(20)
		}
		if !slices.Equal(slices.Collect(b.Extents(1)), runsIn(model, origin)) {
			t.Fatalf("the extents differ in round %d", round)
		}
		for range 10 {
			first, end := someRange(19)
			var got []Extent
			for at, stop := range b.Runs(origin+first, origin+end) {
				got = append(got, Extent{at, stop - at})
			}
			want := runsIn(model[first:end], origin+first)
			if !slices.Equal(got, want) || b.HasAny(origin+first, origin+end) != (len(want) > 0) {
				t.Fatalf("the runs from %d to %d differ in round %d", first, end, round)
			}
		}
	}
}

func TestSetOfWords(t *testing.T) {
	want := []Extent{{3, 2}, {shardSize - 70_000, 140_000}, {3*shardSize + 64, 5000}}
	words := make([]uint64, 3*shardWords+100)
	for _, e := range want {
		for word, mask := range Masks(Units(e, 1)) {
			words[word] |= mask
		}
	}
	b := SetOfWords(words, func(word *uint64) uint64 { return *word })
	if got := slices.Collect(b.Extents(1)); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
