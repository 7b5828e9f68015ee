package reduce

import (
	"bytes"
	"slices"
	"testing"
)

// A core's tables and buffers hold what the segment before left in them.
func TestOneCorePacksAnyRunOfSegments(t *testing.T) {
	c, largest := newCore(), noiseRun(0, maxDictionary/BlockSize)
	plain := slices.Concat(edited(largest[:40*BlockSize], 1), edited(largest[len(largest)-40*BlockSize:], 2))
	for _, dictionary := range [][]byte{largest, nil, plain[:BlockSize], largest[BlockSize:], nil} {
		for _, mode := range []Mode{{Similar, Zstd, 1}, {Similar, LZMA, 1}, {Similar, Zstd, 2}} {
			f, err := c.pack(mode, dictionary, plain)
			if err != nil {
				t.Fatal(err)
			}
			if got, err := f.unpack(dictionary, new([]byte)); !bytes.Equal(got, plain) {
				t.Errorf("%s with a dictionary of %d bytes: %v", mode, len(dictionary), err)
			}
		}
	}
}

func TestLastEncoderFreesTheTables(t *testing.T) {
	cores := NewCores(1)
	hasTables := func() (has bool) {
		_ = cores.use(t.Context(), func() demand { return demand{} }, func(c *core) error {
			has = c.tables[tableKind{codec: LZMA}] != nil
			return nil
		})
		return has
	}
	first, second := cores.join(), cores.join()
	if err := cores.use(t.Context(), func() demand { return demand{} }, func(c *core) error {
		_, err := c.pack(Mode{Codec: LZMA, Level: 1}, nil, noise(1))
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
