package codec

import (
	"math"
	"runtime"
	"slices"
	"sync"
	"testing"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/format"
)

func TestLastEncoderFreesTheTables(t *testing.T) {
	pool := NewPool(1, math.MaxInt64)
	hasTables := func() (has bool) {
		_ = pool.Use(t.Context(), func() Demand { return Demand{} }, func(c *Compressor) error {
			has = c.tables[tableKind{codec: LZMA}] != nil
			return nil
		})
		return has
	}
	first, second := pool.Join(), pool.Join()
	if err := pool.Use(t.Context(), func() Demand { return Demand{} }, func(c *Compressor) error {
		_, err := packLZMA(c, 1, nil, blocktest.Noise(1))
		return err
	}); err != nil {
		t.Fatal(err)
	}
	first()
	if !hasTables() {
		t.Error("they went while an encoder was left")
	}
	second()
	if hasTables() {
		t.Error("they outlast the last encoder")
	}
}

func TestIdleCompressorsGiveUpTheirTablesForOthers(t *testing.T) {
	const size = 384 << 20
	pool := NewPool(64, size)
	var all sync.WaitGroup
	for _, s := range slices.Repeat(allSettings(), 14) {
		all.Go(func() {
			choose := func() Demand { return DemandOf(s.codec, s.level, format.MaxDictionary, format.MaxContent) }
			err := pool.Use(t.Context(), choose, func(*Compressor) error {
				runtime.Gosched()
				pool.mu.Lock()
				defer pool.mu.Unlock()
				if pool.reserved > size {
					t.Errorf("%d MiB are reserved", pool.reserved>>20)
				}
				return nil
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	pool.Join()()
	if pool.reserved != 0 {
		t.Errorf("%d bytes stay reserved", pool.reserved)
	}
}
