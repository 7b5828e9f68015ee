package disks

import (
	"bytes"
	"errors"
	"iter"
	"sync"

	"handoff/internal/syncx"
	"handoff/storage"
)

const (
	// writeBehind is how far QEMU's mirrors may run ahead of the encoder.
	writeBehind = 32 << 20
	// A mirror copies whole clusters, so a rewrite replaces a whole piece.
	pieceSize = 64 << 10
	maxRun    = 1 << 20
	// changeCost makes zeroes and dropped changes count against the bound too.
	changeCost = 256
)

var errMirrorClosed = errors.New("the handoff has ended")

// A change is a write, or zeroes if it has no data here or in the overflow file.
type change struct {
	layer *layer
	storage.Extent
	data []byte
	// overflowed is where the data lies in the overflow file, or nil.
	overflowed *storage.Extent
}

// continues reports whether both changes are writes, and c begins where the other ends.
func (c *change) continues(other *change) bool {
	return other.data != nil && c.data != nil && c.layer == other.layer && c.Offset == other.End()
}

type pieceKey struct {
	layer *layer
	storage.Extent
}

// A mirrorQueue holds the writes that QEMU has been told are done. One that is
// rewritten before its turn is dropped.
type mirrorQueue struct {
	// filled is raised by each change. hurry starts the next pass early, as when a change has to wait for room.
	filled, hurry syncx.Signal

	mu      sync.Mutex
	roomier sync.Cond
	changes []*change // a dropped one has no length
	pieces  map[pieceKey]*change
	size    int64
	closed  bool
}

func newMirrorQueue() *mirrorQueue {
	q := &mirrorQueue{filled: syncx.NewSignal(), hurry: syncx.NewSignal(), pieces: map[pieceKey]*change{}}
	q.roomier.L = &q.mu
	return q
}

// pieces cuts a write at each multiple of pieceSize.
func pieces(offset, length int64) iter.Seq[storage.Extent] {
	return func(yield func(storage.Extent) bool) {
		for end := offset + length; offset < end; {
			piece := storage.Extent{Offset: offset, Length: min(end-offset, pieceSize-offset%pieceSize)}
			if !yield(piece) {
				return
			}
			offset = piece.End()
		}
	}
}

func (q *mirrorQueue) write(layer *layer, offset int64, data []byte) error {
	for piece := range pieces(offset, int64(len(data))) {
		// The data is copied, so that a piece does not keep all of its request in memory.
		copied := bytes.Clone(data[piece.Offset-offset:][:piece.Length])
		if err := q.add(&change{layer: layer, Extent: piece, data: copied}); err != nil {
			return err
		}
	}
	return nil
}

// add waits for room.
func (q *mirrorQueue) add(c *change) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.size >= writeBehind && !q.closed {
		q.hurry.Raise()
		q.roomier.Wait()
	}
	return q.insert(c)
}

// addAtOnce is for a change whose data is in the overflow file, which has a bound of its own.
func (q *mirrorQueue) addAtOnce(c *change) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.insert(c)
}

// insert is for a caller that holds q.mu.
func (q *mirrorQueue) insert(c *change) error {
	if q.closed {
		return errMirrorClosed
	}
	key := pieceKey{c.layer, c.Extent}
	if old := q.pieces[key]; old != nil {
		q.size -= int64(len(old.data))
		old.Length, old.data = 0, nil
	}
	q.changes = append(q.changes, c)
	q.pieces[key] = c
	q.size += changeCost + int64(len(c.data))
	q.filled.Raise()
	return nil
}

// drain yields the changes that are queued when it starts, joined into runs.
func (q *mirrorQueue) drain() iter.Seq[change] {
	return func(yield func(change) bool) {
		q.mu.Lock()
		left := len(q.changes)
		q.mu.Unlock()
		var buffer []byte
		for left > 0 {
			run, taken := q.takeRun(left, buffer[:0])
			if run.data != nil {
				buffer = run.data
			}
			left -= taken
			if run.Length > 0 && !yield(run) {
				return
			}
		}
	}
}

func (q *mirrorQueue) takeRun(limit int, buffer []byte) (run change, taken int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer q.roomier.Broadcast()
	for ; taken < limit; taken++ {
		next := q.changes[0]
		switch {
		case next.Length == 0:
		case run.Length == 0:
			run = *next
			if next.data != nil {
				buffer = append(buffer, next.data...)
				run.data = buffer
			}
		case next.continues(&run) && run.Length < maxRun:
			run.Length += next.Length
			run.data = append(run.data, next.data...)
		default:
			return run, taken
		}
		delete(q.pieces, pieceKey{next.layer, next.Extent})
		q.size -= changeCost + int64(len(next.data))
		q.changes[0] = nil
		q.changes = q.changes[1:]
	}
	return run, taken
}

func (q *mirrorQueue) backlog() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.size
}

func (q *mirrorQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.roomier.Broadcast()
}
