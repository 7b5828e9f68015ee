package link

import "sync"

const chunkSize = 64 << 10

type chunk [chunkSize]byte

var spareChunks = sync.Pool{New: func() any { return new(chunk) }}

// A queue holds a lane's bytes. They lie in chunks, because one buffer would have to move up to a window of them
// whenever it grew or ran out of room at its end.
type queue struct {
	chunks []*chunk
	// start is where the first byte lies in the first chunk.
	start  int64
	length int64
}

func (q *queue) write(data []byte) {
	for len(data) > 0 {
		end := q.start + q.length
		if end == int64(len(q.chunks))*chunkSize {
			spare, _ := spareChunks.Get().(*chunk)
			q.chunks = append(q.chunks, spare)
		}
		copied := copy(q.chunks[end/chunkSize][end%chunkSize:], data)
		q.length += int64(copied)
		data = data[copied:]
	}
}

// peek fills data with the bytes that follow the first so many. The queue must have them all.
func (q *queue) peek(data []byte, after int64) {
	for at := q.start + after; len(data) > 0; {
		copied := copy(data, q.chunks[at/chunkSize][at%chunkSize:])
		at += int64(copied)
		data = data[copied:]
	}
}

// discard drops the first so many bytes. The queue must have them all.
func (q *queue) discard(count int64) {
	q.start += count
	q.length -= count
	for q.start >= chunkSize {
		spareChunks.Put(q.chunks[0])
		q.chunks[0] = nil
		q.chunks = q.chunks[1:]
		q.start -= chunkSize
	}
}

// read moves as many bytes to data as there are and fit.
func (q *queue) read(data []byte) int {
	count := min(int64(len(data)), q.length)
	q.peek(data[:count], 0)
	q.discard(count)
	return int(count)
}
