// Package holes finds those of a file, and never spends much longer on that than on reading them.
//
// ZFS knows a file's holes only once the file is synced. So while a guest writes, each SEEK_DATA and SEEK_HOLE
// waits for the pool's next transaction group, and the guest's writes wait with it. To call a hole data is
// always right, and that is the answer for some way after a slow seek.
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
	// patience is how long all seeks in a file may take before any is left out.
	patience = time.Second
	// quick is more than a seek takes that waits for nothing.
	quick = time.Millisecond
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
	// From unaskedFrom to unaskedTo, all counts as data.
	unaskedFrom, unaskedTo int64
}

// NewFinder takes a file or a block device, and moves its offset at will.
func NewFinder(file io.Seeker) *Finder { return &Finder{file: file} }

// NextData returns the first offset from this one on that may have data.
func (f *Finder) NextData(from int64) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.isUnasked(from) {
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
	if f.isUnasked(from) {
		return f.unaskedTo
	}
	at, err := f.seek(from, unix.SEEK_HOLE)
	if err != nil || at <= from {
		return None
	}
	return at
}

func (f *Finder) isUnasked(offset int64) bool { return f.unaskedFrom <= offset && offset < f.unaskedTo }

func (f *Finder) seek(from int64, whence int) (int64, error) {
	began := time.Now()
	at, err := f.file.Seek(from, whence)
	took := time.Since(began)
	if took <= quick {
		return at, err
	}
	f.waited += took
	if f.waited > patience {
		f.unaskedFrom = max(from, at)
		f.unaskedTo = f.unaskedFrom + int64(took.Seconds()*readPerSecond)
	}
	return at, err
}
