package track

import (
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A mappedWord is an element of a file that the server and the daemon share through memory.
type mappedWord interface {
	dirtyWord | atomic.Uint64 | atomic.Uint32
}

// mapWords maps count words of a file, which may be shorter. The part that is used must be allocated first,
// since touching a page for which /run has no space would end the process.
func mapWords[W mappedWord](file *os.File, count int64) ([]W, error) {
	size := uintptr(count) * unsafe.Sizeof(*new(W))
	start, err := unix.MmapPtr(int(file.Fd()), 0, nil, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", file.Name(), err)
	}
	return unsafe.Slice((*W)(start), count), nil
}

func unmapWords[W mappedWord](words []W) {
	size := uintptr(len(words)) * unsafe.Sizeof(words[0])
	_ = unix.MunmapPtr(unsafe.Pointer(&words[0]), size) // This fails only for memory that is not mapped.
}
