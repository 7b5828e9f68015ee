package main

import (
	"bytes"
	"io"
	"math/rand/v2"

	"golang.org/x/sys/unix"

	"handoff/internal/lab/pattern"
)

const (
	batchPages = 64
	// One rewrite in coldOdds goes anywhere; the others go to the hot set.
	coldOdds = 20
)

type medium interface {
	io.ReaderAt
	io.WriterAt
}

// A region is a run of pages whose right content follows from their generations.
type region struct {
	medium      medium
	id          uint64
	start       int64
	generations []uint32
	rewrites    int
	damaged     map[int]bool
	buffer      []byte
	expected    [pattern.PageSize]byte
}

func newRegion(m medium, start int64, size int) (*region, error) {
	buffer, err := aligned(batchPages * pattern.PageSize)
	if err != nil {
		return nil, err
	}
	r := &region{
		medium: m, id: rand.Uint64(), start: start, buffer: buffer,
		generations: make([]uint32, size/pattern.PageSize), damaged: map[int]bool{},
	}
	for first := 0; first < len(r.generations); first += batchPages {
		for i := range batchPages {
			r.page(first + i).Fill(buffer[i*pattern.PageSize:])
		}
		if _, err := m.WriteAt(buffer, r.offset(first)); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *region) offset(index int) int64 {
	return r.start + int64(index)*pattern.PageSize
}

func (r *region) page(index int) pattern.Page {
	return pattern.Page{Region: r.id, Address: uint64(index), Generation: uint64(r.generations[index])}
}

func (r *region) rewriteOne(hotBytes int) error {
	index := rand.IntN(min(hotBytes/pattern.PageSize, len(r.generations)))
	if rand.IntN(coldOdds) == 0 {
		index = rand.IntN(len(r.generations))
	}
	// Without this check a rewrite would hide the damage.
	if err := r.check(index, 1); err != nil {
		return err
	}
	r.generations[index]++
	r.rewrites++
	r.page(index).Fill(r.buffer)
	_, err := r.medium.WriteAt(r.buffer[:pattern.PageSize], r.offset(index))
	return err
}

func (r *region) checkAll() error {
	for first := 0; first < len(r.generations); first += batchPages {
		if err := r.check(first, batchPages); err != nil {
			return err
		}
	}
	return nil
}

func (r *region) check(first, count int) error {
	if _, err := r.medium.ReadAt(r.buffer[:count*pattern.PageSize], r.offset(first)); err != nil {
		return err
	}
	for i := range count {
		r.page(first + i).Fill(r.expected[:])
		if !bytes.Equal(r.expected[:], r.buffer[i*pattern.PageSize:][:pattern.PageSize]) {
			r.damaged[first+i] = true
		}
	}
	return nil
}

type memory []byte

func (m memory) ReadAt(p []byte, off int64) (int, error)  { return copy(p, m[off:]), nil }
func (m memory) WriteAt(p []byte, off int64) (int, error) { return copy(m[off:], p), nil }

func newMemoryRegion(size int) (*region, error) {
	pages, err := aligned(size)
	if err != nil {
		return nil, err
	}
	return newRegion(memory(pages), 0, size)
}

// aligned returns memory that starts on a page, as O_DIRECT requires.
func aligned(size int) ([]byte, error) {
	return unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
}
