// Package write fills the disks of an incoming guest, and writes no more to them than it must.
package write

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/internal/qcow2"
	"handoff/reduce"
	"handoff/storage/internal/extent"
)

const blockSize = reduce.BlockSize

// A FileWriter rebuilds a file from a base and the changes to it, which may
// arrive while the base is still being copied.
type FileWriter struct {
	file   *os.File
	steady *durable.SteadyWriter

	mu       sync.Mutex
	written  extent.Set
	unsynced int
}

// NewFileWriter takes over a file, and empties it.
func NewFileWriter(file *os.File, size int64) (*FileWriter, error) {
	w := &FileWriter{file: file, steady: durable.NewSteadyWriter(file), written: extent.Set{}}
	if err := file.Truncate(0); err != nil {
		return w, err
	}
	return w, file.Truncate(size)
}

// claim keeps Seed from copying the base over an extent. Only whole blocks can be claimed.
func (w *FileWriter) claim(e extent.Extent) error {
	if e.Offset%blockSize != 0 || e.Length%blockSize != 0 || e.End() > extent.MaxDiskSize {
		return fmt.Errorf("%d bytes at %d are not whole blocks of a disk", e.Length, e.Offset)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.written.Add(extent.Blocks(e))
	return nil
}

func (w *FileWriter) Write(offset int64, data []byte) error {
	if err := w.claim(extent.Of(offset, data)); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.write(offset, data)
}

func (w *FileWriter) write(offset int64, data []byte) error {
	if _, err := w.steady.WriteAt(data, offset); err != nil {
		return cmp.Or(errors.Unwrap(err), err) // The file's name is left out, since it may be a path in /proc.
	}
	// This waits when the drive falls behind, so that the last sync has little to do.
	w.unsynced += len(data)
	if w.unsynced >= 4*extent.ChunkSize {
		w.unsynced = 0
		_ = unix.SyncFileRange(int(w.file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE) // Finish reports any failure.
	}
	return nil
}

// Zero makes a hole, where the file system can.
func (w *FileWriter) Zero(offset, length int64) error {
	e := extent.Extent{Offset: offset, Length: length}
	if err := w.claim(e); err != nil {
		return err
	}
	err := unix.Fallocate(int(w.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	if !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	for chunk := range e.Chunks() {
		if _, err := w.steady.WriteAt(make([]byte, chunk.Length), chunk.Offset); err != nil {
			return err
		}
	}
	return nil
}

// Finish gives the file its last size and makes it durable.
func (w *FileWriter) Finish(size int64) error {
	if err := w.file.Truncate(size); err != nil {
		return err
	}
	if err := w.allocateHeader(size); err != nil {
		return err
	}
	return w.steady.Sync()
}

// allocateHeader leaves no hole in a qcow2 image's first cluster. QEMU may rewrite all of that as it takes the image
// over, which is after the commit, and it closes the image if there is no room.
func (w *FileWriter) allocateHeader(size int64) error {
	length := min(qcow2.ClusterSize(w.file), size)
	if length == 0 {
		return nil
	}
	err := unix.Fallocate(int(w.file.Fd()), 0, 0, length)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return err
}

// Close closes the file.
func (w *FileWriter) Close() { w.file.Close() }
