package store

import (
	"errors"
	"fmt"

	"handoff/reduce"
	"handoff/storage"
)

// A sink writes to a receiver's layers.
type sink struct {
	reduce.Sink
	*Receiver
}

func (s sink) Write(space reduce.Space, offset int64, data []byte) error {
	return s.change(space, storage.Extent{Offset: offset, Length: int64(len(data))}, func(served *servedLayer) error {
		if err := s.room.take(int64(len(data))); err != nil {
			return err
		}
		return served.writer.Write(offset, data)
	})
}

func (s sink) Zero(space reduce.Space, offset, length int64) error {
	return s.change(space, storage.Extent{Offset: offset, Length: length}, func(served *servedLayer) error {
		if err := s.room.take(0); err != nil {
			return err
		}
		return served.writer.Zero(offset, length)
	})
}

func (s sink) change(space reduce.Space, e storage.Extent, write func(*servedLayer) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if int(space) >= len(s.layers) || e.Offset < 0 || e.Length > s.disks[space].Size-e.Offset {
		return errors.New("the peer has written outside its disks")
	}
	if err := write(s.layers[space]); err != nil {
		return fmt.Errorf("write the replica of disk %s: %w", s.disks[space].Target, err)
	}
	return nil
}
