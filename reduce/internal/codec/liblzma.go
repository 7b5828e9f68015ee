//go:build cgo

package codec

/*
// The library is loaded at run time, so that building needs none of its files.
#cgo LDFLAGS: -ldl
#include <dlfcn.h>
#include <malloc.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

// These follow lzma_options_lzma, lzma_filter and lzma_allocator of liblzma's stable ABI.
typedef struct {
	uint32_t window;
	const uint8_t *dictionary;
	uint32_t dictionary_size, lc, lp, pb, mode, nice_length, match_finder, depth;
	uint32_t reserved[12];
	void *reserved_pointers[2];
} options;
typedef struct { uint64_t id; options *options; } filter;
typedef struct { uint8_t *start; size_t size, used; } workspace;
typedef struct {
	void *(*take)(workspace *, size_t, size_t);
	void (*give)(workspace *, void *);
	workspace *from;
} allocator;

static void *take(workspace *w, size_t count, size_t size) {
	const size_t line = 64, bytes = (count * size + line) & -line;
	if (bytes > w->size - w->used) return malloc(bytes);
	w->used += bytes;
	return w->start + w->used - bytes;
}

static void give(workspace *w, void *taken) {
	if ((uintptr_t)taken - (uintptr_t)w->start >= w->size) free(taken);
}

static int (*encode)(filter *, allocator *, const uint8_t *, size_t, uint8_t *, size_t *, size_t);
static int (*decode)(filter *, allocator *, const uint8_t *, size_t *, size_t, uint8_t *, size_t *, size_t);

static int load(void) {
#ifdef M_ARENA_MAX
	// With an arena for each thread, every thread that ever decoded would keep the memory that it used.
	mallopt(M_ARENA_MAX, 1);
#endif
	void *library = dlopen("liblzma.so.5", RTLD_NOW);
	if (!library) return 0;
	encode = dlsym(library, "lzma_raw_buffer_encode");
	decode = dlsym(library, "lzma_raw_buffer_decode");
	return encode && decode;
}

// run returns the size of the output, or the negative of liblzma's error.
static long run(options o, workspace w, int encoding, const uint8_t *dictionary,
                const uint8_t *in, size_t in_size, uint8_t *out, size_t out_size) {
	const uint64_t lzma2 = 0x21;
	filter chain[] = {{lzma2, &o}, {UINT64_MAX, NULL}};
	allocator memory = {take, give, &w};
	size_t read = 0, written = 0;
	o.dictionary = o.dictionary_size ? dictionary : NULL;
	int error = encoding ? encode(chain, &memory, in, in_size, out, &written, out_size)
	                     : decode(chain, &memory, in, &read, in_size, out, &written, out_size);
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

func packLibLZMA(workspace []byte, level int, dictionary, plain []byte) ([]byte, error) {
	l := lzmaLevels[level]
	options := C.options{
		window: C.uint32_t(lzmaWindow(dictionary, len(plain))), lc: 3, pb: 2,
		mode: l.mode, match_finder: l.matchFinder, nice_length: l.niceLength, depth: l.depth,
	}
	return runLibLZMA(options, workspace, 1, dictionary, plain, len(plain)+len(plain)/1024+64)
}

func unpackLibLZMA(dictionary, packed []byte, size int) ([]byte, error) {
	return runLibLZMA(C.options{window: C.uint32_t(lzmaWindow(dictionary, size))}, nil, 0, dictionary, packed, size)
}

func runLibLZMA(options C.options, workspace []byte, encoding C.int, dictionary, in []byte, size int) ([]byte, error) {
	start := func(data []byte) *C.uint8_t { return (*C.uint8_t)(unsafe.SliceData(data)) }
	out := make([]byte, size+1)
	options.dictionary_size = C.uint32_t(len(dictionary))
	memory := C.workspace{start: start(workspace), size: C.size_t(len(workspace))}
	inSize, outSize := C.size_t(len(in)), C.size_t(len(out))
	n := C.run(options, memory, encoding, start(dictionary), start(in), inSize, start(out), outSize)
	if n < 0 {
		return nil, fmt.Errorf("liblzma's error %d", -n)
	}
	return out[:n], nil
}
