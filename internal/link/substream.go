package link

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync"
)

// Substreams cannot be lanes of their own. Every release has exactly three lanes in its greeting and its
// acknowledgements, so further streams have to travel inside one of them. That lane orders and resends their bytes,
// and this file only tells them apart.

// maxUnread is well over the largest repair.
const maxUnread = 16 << 20

var errBadSubstream = errors.New("the peer wrote to an unknown substream of the link, or far more than was read")

// A substreamHeader comes before the bytes of each write.
type substreamHeader struct {
	Number uint8
	Length uint32
}

// A demultiplexer buffers what comes for each substream, so that none waits for another's reader.
type demultiplexer struct {
	lane io.ReadWriter

	mu      sync.Mutex
	changed sync.Cond
	unread  []bytes.Buffer
	err     error
}

// Substreams divides a lane into count streams, and reads the lane until that fails. The peer must do the same.
func Substreams(lane io.ReadWriter, count uint8) (streams []io.ReadWriter) {
	d := &demultiplexer{lane: lane, unread: make([]bytes.Buffer, count)}
	d.changed.L = &d.mu
	go d.receiveAll()
	for number := range count {
		streams = append(streams, substream{d, number})
	}
	return streams
}

func (d *demultiplexer) receiveAll() {
	var err error
	for err == nil {
		err = d.receive()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.err = err
	d.changed.Broadcast()
}

func (d *demultiplexer) receive() error {
	var header substreamHeader
	if err := binary.Read(d.lane, binary.BigEndian, &header); err != nil {
		return err
	}
	if int(header.Number) >= len(d.unread) || header.Length > maxUnread {
		return errBadSubstream
	}
	data := make([]byte, header.Length)
	if _, err := io.ReadFull(d.lane, data); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	unread := &d.unread[header.Number]
	if unread.Len()+len(data) > maxUnread {
		return errBadSubstream
	}
	unread.Write(data)
	d.changed.Broadcast()
	return nil
}

type substream struct {
	*demultiplexer
	number uint8
}

// Write relies on the lane to keep each write in one piece.
func (s substream) Write(data []byte) (int, error) {
	message := binary.BigEndian.AppendUint32([]byte{s.number}, uint32(len(data)))
	if _, err := s.lane.Write(append(message, data...)); err != nil {
		return 0, err
	}
	return len(data), nil
}

func (s substream) Read(data []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.unread[s.number].Len() == 0 {
		if s.err != nil {
			return 0, s.err
		}
		s.changed.Wait()
	}
	return s.unread[s.number].Read(data)
}
