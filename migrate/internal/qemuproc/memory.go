package qemuproc

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"handoff/reduce"
	"handoff/storage"
)

const (
	// ChunkSize is how much of a guest's memory is read at a time.
	ChunkSize = 256 << 10
	// LargestHidden is the size up to which a guest's memory cannot be told from an arena of the C library.
	LargestHidden = 64 << 20
)

// Memory is a running guest's RAM, in its QEMU's address space.
type Memory struct {
	// Blocks are in the order of QEMU's stream. There are none if they could not be told from
	// QEMU's own memory, which must never be sent.
	Blocks []storage.Extent

	process Process
}

// FindMemory looks for the mappings that add up to a guest's size.
func (p Process) FindMemory(size int64) Memory {
	return Memory{Blocks: blocksAmong(p.largeMappings(), size), process: p}
}

func (p Process) largeMappings() (mappings []storage.Extent) {
	process, err := procfs.NewProc(p.PID)
	if err != nil {
		return nil
	}
	maps, _ := process.ProcMaps() // Without them, no memory is found.
	for _, m := range maps {
		mapping := storage.Extent{Offset: int64(m.StartAddr), Length: int64(m.EndAddr - m.StartAddr)}
		isData := m.Perms.Read && m.Perms.Write && !m.Perms.Execute
		if isData && mapping.Length > LargestHidden && m.Pathname != "[heap]" {
			mappings = append(mappings, mapping)
		}
	}
	return mappings
}

func blocksAmong(mappings []storage.Extent, size int64) []storage.Extent {
	const slack = 1 << 20
	// QEMU lists larger blocks first, and equal ones as it made them. Linux maps each below the last.
	slices.SortFunc(mappings, func(a, b storage.Extent) int {
		return cmp.Or(cmp.Compare(b.Length, a.Length), cmp.Compare(b.Offset, a.Offset))
	})
	for i, mapping := range mappings {
		size -= mapping.Length
		if size < -slack {
			break
		}
		if size <= 0 {
			return mappings[:i+1]
		}
	}
	return nil
}

// BlockSizes returns the size of each block, in whole pages.
func (m Memory) BlockSizes() (sizes []int64) {
	for _, block := range m.Blocks {
		sizes = append(sizes, block.Length/reduce.BlockSize*reduce.BlockSize)
	}
	return sizes
}

// Resident returns how much of its memory the guest has ever used, or 0 if that is not known.
func (m Memory) Resident() (bytes int64) {
	// procfs gives only the sum over all mappings.
	smaps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps", m.process.PID))
	for _, block := range m.Blocks {
		_, mapping, _ := strings.Cut(string(smaps), fmt.Sprintf("%x-%x rw-", block.Offset, block.End()))
		_, count, _ := strings.Cut(mapping, "\nRss:")
		var kib int64
		if _, err := fmt.Sscan(count, &kib); err == nil {
			bytes += kib << 10
		}
	}
	return bytes
}

// A MemoryReader reads a guest's memory while the guest runs.
type MemoryReader struct {
	memory  Memory
	pagemap *os.File
}

// Open returns a reader, which the caller closes.
func (m Memory) Open() (*MemoryReader, error) {
	pagemap, err := os.Open(fmt.Sprintf("/proc/%d/pagemap", m.process.PID))
	if err != nil {
		return nil, err
	}
	return &MemoryReader{m, pagemap}, nil
}

// Close ends the reader.
func (r *MemoryReader) Close() { r.pagemap.Close() }

// Read reads the pages that are resident, leaves zeroes for the others, and reports whether
// there were any. Reading those others could make the host allocate them.
func (r *MemoryReader) Read(block int, offset int64, pages []byte) (found bool) {
	const entrySize, present = 8, 1 << 63
	pageSize := os.Getpagesize()
	address := r.memory.Blocks[block].Offset + offset
	entries := make([]byte, len(pages)/pageSize*entrySize)
	if _, err := r.pagemap.ReadAt(entries, address/int64(pageSize)*entrySize); err != nil {
		return false
	}
	var into []unix.Iovec
	var from []unix.RemoteIovec
	for i := range len(entries) / entrySize {
		if binary.NativeEndian.Uint64(entries[i*entrySize:])&present == 0 {
			continue
		}
		page := unix.Iovec{Base: &pages[i*pageSize]}
		page.SetLen(pageSize)
		into = append(into, page)
		from = append(from, unix.RemoteIovec{Base: uintptr(address) + uintptr(i*pageSize), Len: pageSize})
	}
	if len(into) == 0 {
		return false
	}
	clear(pages)
	_, err := unix.ProcessVMReadv(r.memory.process.PID, into, from, 0)
	// Had QEMU ended, its process ID might have been another's by then.
	return err == nil && r.memory.process.Lives()
}

// DataIn returns the size of the pages that are not zeroes.
func DataIn(pages []byte) (bytes int) {
	for page := range slices.Chunk(pages, reduce.BlockSize) {
		if !reduce.IsZero(page) {
			bytes += len(page)
		}
	}
	return bytes
}
