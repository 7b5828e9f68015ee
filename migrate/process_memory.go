package migrate

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"handoff/storage"
)

// findRAM returns the mappings that are the guest's memory, or none if it is not sure.
// Nothing else of QEMU's memory may be sent.
func (p process) findRAM(size int64) (ram []storage.Extent) {
	const slack, leastBlock = 1 << 20, 64<<20 + 1 // larger than an arena of the C library
	maps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", p.PID))
	var mappings []storage.Extent
	for line := range strings.Lines(string(maps)) {
		var from, to int64
		if _, err := fmt.Sscanf(line, "%x-%x rw-", &from, &to); err == nil && to-from >= leastBlock && !strings.Contains(line, "[heap]") {
			mappings = append(mappings, storage.Extent{Offset: from, Length: to - from})
		}
	}
	slices.SortFunc(mappings, inQEMUsOrder)
	for _, mapping := range mappings {
		if size -= mapping.Length; size < -slack {
			break
		}
		if ram = append(ram, mapping); size <= 0 {
			return ram
		}
	}
	return nil
}

// QEMU lists larger blocks first, and equal ones as it made them. Linux maps each below the last.
func inQEMUsOrder(a, b storage.Extent) int {
	return cmp.Or(cmp.Compare(b.Length, a.Length), cmp.Compare(b.Offset, a.Offset))
}

// residentMemory returns how much of the guest's memory it has ever used, or else its size.
func (p process) residentMemory(size int64) (resident int64) {
	ram := p.findRAM(size)
	smaps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps", p.PID))
	for _, region := range ram {
		var kib int64
		_, mapping, _ := strings.Cut(string(smaps), fmt.Sprintf("%x-%x rw-", region.Offset, region.End()))
		_, count, _ := strings.Cut(mapping, "\nRss:")
		_, _ = fmt.Sscan(count, &kib) // or none
		resident += kib << 10
	}
	return cmp.Or(resident, size)
}

func (p process) openPagemap() (*os.File, error) {
	return os.Open(fmt.Sprintf("/proc/%d/pagemap", p.PID))
}

// readResident reads the pages that are in memory, leaves zeroes for the others, and
// reports whether there were any. Reading those others could make the host allocate them.
func (p process) readResident(pagemap *os.File, address int64, pages []byte) (found bool) {
	const entrySize, present = 8, 1 << 63
	pageSize := os.Getpagesize()
	entries := make([]byte, len(pages)/pageSize*entrySize)
	if _, err := pagemap.ReadAt(entries, address/int64(pageSize)*entrySize); err != nil {
		return false
	}
	var local []unix.Iovec
	var remote []unix.RemoteIovec
	for i := range len(entries) / entrySize {
		if binary.NativeEndian.Uint64(entries[i*entrySize:])&present != 0 {
			local, remote = append(local, unix.Iovec{Base: &pages[i*pageSize]}), append(remote, unix.RemoteIovec{Base: uintptr(address) + uintptr(i*pageSize), Len: pageSize})
			local[len(local)-1].SetLen(pageSize)
		}
	}
	if len(local) == 0 {
		return false
	}
	clear(pages)
	_, err := unix.ProcessVMReadv(p.PID, local, remote, 0)
	return err == nil && p.lives() // or that process ID might have been another's
}
