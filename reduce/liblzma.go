//go:build cgo

package reduce

/*
// The library is loaded at run time, so that building needs none of its files.
#cgo LDFLAGS: -ldl
#include <dlfcn.h>
#include <malloc.h>
#include <stddef.h>
#include <stdint.h>

// These follow lzma_options_lzma and lzma_filter of liblzma's stable ABI.
typedef struct {
	uint32_t window;
	const uint8_t *dictionary;
	uint32_t dictionary_size, lc, lp, pb, mode, nice_length, match_finder, depth;
	uint32_t reserved[12];
	void *reserved_pointers[2];
} options;
typedef struct { uint64_t id; options *options; } filter;

static int (*encode)(filter *, void *, const uint8_t *, size_t, uint8_t *, size_t *, size_t);
static int (*decode)(filter *, void *, const uint8_t *, size_t *, size_t, uint8_t *, size_t *, size_t);

static int load(void) {
#ifdef M_ARENA_MAX
	// Or each thread that ever compressed would keep the memory that it used.
	mallopt(M_ARENA_MAX, 1);
#endif
	void *library = dlopen("liblzma.so.5", RTLD_NOW);
	return library && (encode = dlsym(library, "lzma_raw_buffer_encode")) && (decode = dlsym(library, "lzma_raw_buffer_decode"));
}

// run returns the size of the output, or the negative of liblzma's error.
static long run(options o, int encoding, const uint8_t *dictionary, const uint8_t *in, size_t in_size, uint8_t *out, size_t out_size) {
	const uint64_t lzma2 = 0x21;
	filter chain[] = {{lzma2, &o}, {UINT64_MAX, NULL}};
	size_t read = 0, written = 0;
	o.dictionary = o.dictionary_size ? dictionary : NULL;
	int error = encoding ? encode(chain, NULL, in, in_size, out, &written, out_size)
	                     : decode(chain, NULL, in, &read, in_size, out, &written, out_size);
	return error ? -error : (long)written;
}
*/
import "C"

import (
	"fmt"
	"sync"
	"unsafe"
)

var libLZMALoaded = sync.OnceValue(func() bool { return C.load() != 0 })

// HasLibLZMA reports whether the LZMA modes use liblzma here.
func HasLibLZMA() bool { return libLZMALoaded() }

const (
	greedy, optimal       = 1, 2
	hashChain, binaryTree = 0x04, 0x14
)

// xz's own presets from 6 up differ only in windows that are larger than a segment.
var lzmaLevels = [...]struct{ mode, matchFinder, niceLength, depth C.uint32_t }{
	1: {greedy, hashChain, 32, 2},
	2: {greedy, hashChain, 128, 8},
	3: {greedy, hashChain, 273, 32},
	4: {optimal, hashChain, 16, 4},
	5: {optimal, hashChain, 32, 12},
	6: {optimal, binaryTree, 32, 0},
	7: {optimal, binaryTree, 64, 0},
	8: {optimal, binaryTree, 128, 0},
	9: {optimal, binaryTree, 273, 512},
}

func packLibLZMA(level int, dictionary, plain []byte) ([]byte, error) {
	l := lzmaLevels[level]
	options := C.options{lc: 3, pb: 2, mode: l.mode, match_finder: l.matchFinder, nice_length: l.niceLength, depth: l.depth}
	options.window = C.uint32_t(lzmaWindow(dictionary, len(plain)))
	return runLibLZMA(options, 1, dictionary, plain, len(plain)+len(plain)/1024+64)
}

func unpackLibLZMA(dictionary, packed []byte, size int) ([]byte, error) {
	return runLibLZMA(C.options{window: C.uint32_t(lzmaWindow(dictionary, size))}, 0, dictionary, packed, size)
}

func runLibLZMA(options C.options, encoding C.int, dictionary, in []byte, outSize int) ([]byte, error) {
	start := func(data []byte) *C.uint8_t { return (*C.uint8_t)(unsafe.SliceData(data)) }
	out := make([]byte, outSize+1)
	options.dictionary_size = C.uint32_t(len(dictionary))
	n := C.run(options, encoding, start(dictionary), start(in), C.size_t(len(in)), start(out), C.size_t(len(out)))
	if n < 0 {
		return nil, fmt.Errorf("liblzma's error %d", -n)
	}
	return out[:n], nil
}
