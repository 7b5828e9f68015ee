package durable

import (
	"cmp"
	"io"
	"sync"
	"sync/atomic"
)

const syncEvery = 8 << 20

// A File is what a SteadyWriter needs of an *os.File.
type File interface {
	io.WriterAt
	Sync() error
}

// A SteadyWriter syncs a file in the background as it is written. A paused guest waits for
// several syncs, and each can be held up by whatever else the drive has yet to store, even in
// a file that nobody needs to keep. Starting the writeback is not enough, as drives have caches.
type SteadyWriter struct {
	file     File
	unsynced atomic.Int64

	syncing sync.Mutex
	// failure is kept, since Linux reports a lost write only to the first sync after it.
	failure error
}

// NewSteadyWriter leaves the file for the caller to close, which it may do at any time.
func NewSteadyWriter(file File) *SteadyWriter { return &SteadyWriter{file: file} }

// WriteAt never waits for a sync.
func (w *SteadyWriter) WriteAt(data []byte, offset int64) (int, error) {
	n, err := w.file.WriteAt(data, offset)
	isDue := w.unsynced.Add(int64(n)) >= syncEvery
	if isDue && w.syncing.TryLock() {
		go w.catchUp()
	}
	return n, err
}

// catchUp releases w.syncing, which its caller has locked.
func (w *SteadyWriter) catchUp() {
	defer w.syncing.Unlock()
	for w.unsynced.Load() >= syncEvery {
		w.sync()
	}
}

func (w *SteadyWriter) sync() {
	w.unsynced.Store(0)
	w.failure = cmp.Or(w.failure, w.file.Sync())
}

// Sync makes all that was written durable. It fails if any earlier sync has.
func (w *SteadyWriter) Sync() error {
	w.syncing.Lock()
	defer w.syncing.Unlock()
	w.sync()
	return w.failure
}
