package owned

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"unsafe"

	"golang.org/x/sys/unix"
)

// zero allocates nothing: a thin volume would get all of its chunks from a write of zeroes.
func (o *openDevice) zero(from, to int64) error {
	if from >= to {
		return nil
	}
	// This works only on a device that zeroes by itself, and may then unmap.
	err := unix.Fallocate(int(o.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, from, to-from)
	if err != nil {
		err = o.zeroData(from, to)
	}
	if err != nil {
		return fmt.Errorf("zero %s: %w", o.Name(), err)
	}
	return o.Sync()
}

// zeroData writes zeroes over the blocks that hold anything else.
func (o *openDevice) zeroData(from, to int64) error {
	const chunkSize = 1 << 20
	buffer := AlignedBuffer(chunkSize)
	for at := from; at < to; at += chunkSize {
		n, err := o.ReadAt(buffer[:min(chunkSize, to-at)], at)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if err := o.zeroDataIn(buffer[:n], at); err != nil {
			return err
		}
	}
	return nil
}

func (o *openDevice) zeroDataIn(chunk []byte, offset int64) error {
	var zeroes [MarkSize]byte
	holdsData := func(at int) bool { return !bytes.HasPrefix(zeroes[:], chunk[at:min(len(chunk), at+MarkSize)]) }
	for start := 0; start < len(chunk); start += MarkSize {
		end := start
		for end < len(chunk) && holdsData(end) {
			end = min(len(chunk), end+MarkSize)
		}
		if end == start {
			continue
		}
		err := unix.Fallocate(int(o.Fd()), unix.FALLOC_FL_ZERO_RANGE, offset+int64(start), int64(end-start))
		if err != nil {
			return err
		}
		start = end
	}
	return nil
}

// discard gives a thin volume's chunks back to its pool. They are zeroes already, so it does no harm
// if the pool keeps them.
func (o *openDevice) discard(size int64) {
	extent := [2]int64{0, size}
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, o.Fd(), unix.BLKDISCARD, uintptr(unsafe.Pointer(&extent)))
}
