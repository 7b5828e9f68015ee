package track

import (
	"bufio"
	"encoding/binary"
	"io"
	"iter"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"handoff/storage/internal/extent"
)

// writeTimes is a file with the second of the last write to each MiB of a tracked disk. Unlike the
// dirty map, it is never cleared, so any number of readers can ask what is new to them. No guest
// depends on it: it only spares `warm` some reading. A server of 0.1.0 keeps none.
type writeTimes struct {
	file    *os.File
	seconds []atomic.Uint32
}

const (
	timesFile = "written"
	timeSpan  = 1 << 20
	timeSize  = 4
)

func createWriteTimes(dir *os.Root) (*writeTimes, error) {
	file, err := dir.OpenFile(timesFile, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	seconds, err := mapWords[atomic.Uint32](file, extent.MaxDiskSize/timeSpan)
	if err != nil {
		file.Close()
		return nil, err
	}
	return &writeTimes{file, seconds}, nil
}

func (t *writeTimes) reserve(diskSize int64) error {
	return unix.Fallocate(int(t.file.Fd()), 0, 0, diskSize/timeSpan*timeSize)
}

func (t *writeTimes) mark(e extent.Extent) {
	now := uint32(time.Now().Unix())
	for at, end := extent.Units(e, timeSpan); at < end; at++ {
		t.seconds[at].Store(now)
	}
}

func (t *writeTimes) close() {
	unmapWords(t.seconds)
	t.file.Close()
}

// WrittenSince returns at least the extents that the guest has written since a time. It fails if
// the disk's server does not know.
func (d *Disk) WrittenSince(since time.Time) (iter.Seq[extent.Extent], error) {
	file, err := d.dir.Open(timesFile)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	written, in := extent.Set{}, bufio.NewReader(file)
	var second [timeSize]byte
	for span := int64(0); span*timeSpan < d.Size(); span++ {
		if _, err := io.ReadFull(in, second[:]); err != nil {
			return nil, err
		}
		if int64(binary.NativeEndian.Uint32(second[:])) >= since.Unix() {
			written.Add(span, span+1)
		}
	}
	return written.Extents(timeSpan), nil
}
