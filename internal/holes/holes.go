// Package holes finds the holes in a file, and never spends much longer on that than reading them would take.
//
// ZFS knows a file's holes only once the file is synced. So while a guest writes, each SEEK_DATA and SEEK_HOLE
// waits for the pool's next transaction group, and the guest's writes wait with it. It is always safe
// to take a hole for data. So after a slow seek, a stretch of the file is taken for data without any seek.
package holes

import (
	"errors"
	"io"
	"math"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// seekBudget is how long all seeks in a file may take before any is skipped.
	seekBudget = time.Second
	// quickSeek is the most that a seek takes if it need not wait for a sync.
	quickSeek = time.Millisecond
	// readPerSecond is how much counts as data for each second that a seek took.
	readPerSecond = 4 << 30
)

// None is the offset of the next data where there is no more.
const None = math.MaxInt64

// A Finder finds the holes of one file.
type Finder struct {
	file io.Seeker

	mu     sync.Mutex
	waited time.Duration
	// From assumedFrom to assumedTo, all counts as data.
	assumedFrom, assumedTo int64
}

// NewFinder takes a file or a block device, and moves its offset at will.
func NewFinder(file io.Seeker) *Finder { return &Finder{file: file} }

// NextData returns the first offset from this one on that may have data.
func (f *Finder) NextData(from int64) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.isAssumedData(from) {
		return from
	}
	at, err := f.seek(from, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return None
	} else if err != nil {
		return from
	}
	return at
}

// EndOfData returns an offset past this one, at which there may be a hole. It may be past the file's end.
func (f *Finder) EndOfData(from int64) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.isAssumedData(from) {
		return f.assumedTo
	}
	at, err := f.seek(from, unix.SEEK_HOLE)
	if err != nil || at <= from {
		return None
	}
	return at
}

func (f *Finder) isAssumedData(offset int64) bool {
	return f.assumedFrom <= offset && offset < f.assumedTo
}

func (f *Finder) seek(from int64, whence int) (int64, error) {
	began := time.Now()
	at, err := f.file.Seek(from, whence)
	took := time.Since(began)
	if took <= quickSeek {
		return at, err
	}
	f.waited += took
	if f.waited > seekBudget {
		f.assumedFrom = max(from, at)
		f.assumedTo = f.assumedFrom + int64(took.Seconds()*readPerSecond)
	}
	return at, err
}
