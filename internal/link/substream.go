package pipeline

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync"
)

// A session has a fixed number of lanes. So where the source asks, the lane for repairs is forked
// into these branches. Each write on it is then a branch's number, a 32-bit length, and so many bytes.
const (
	forRepairs = iota
	forTags
	forOutlines
	branches
)

// maxUnread is well over the largest repair.
const maxUnread = 16 << 20

var errBadFork = errors.New("the peer wrote to an unknown branch of the link, or far more than was read")

type branchHeader struct {
	Branch uint8
	Length uint32
}

// A fork never lets one branch wait for another's reader.
type fork struct {
	lane io.ReadWriter

	mu      sync.Mutex
	changed sync.Cond
	unread  [branches]bytes.Buffer
	err     error
}

// newFork reads the lane until that fails. The lane must keep each write in one piece.
func newFork(lane io.ReadWriter) *fork {
	f := &fork{lane: lane}
	f.changed.L = &f.mu
	go func() {
		var err error
		for err == nil {
			err = f.receive()
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		f.err = err
		f.changed.Broadcast()
	}()
	return f
}

func (f *fork) receive() error {
	var header branchHeader
	if err := binary.Read(f.lane, binary.BigEndian, &header); err != nil {
		return err
	}
	if header.Branch >= branches || header.Length > maxUnread {
		return errBadFork
	}
	data := make([]byte, header.Length)
	if _, err := io.ReadFull(f.lane, data); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	unread := &f.unread[header.Branch]
	if unread.Len()+len(data) > maxUnread {
		return errBadFork
	}
	unread.Write(data)
	f.changed.Broadcast()
	return nil
}

type branch struct {
	*fork
	number uint8
}

func (b branch) Write(data []byte) (int, error) {
	message := binary.BigEndian.AppendUint32([]byte{b.number}, uint32(len(data)))
	if _, err := b.lane.Write(append(message, data...)); err != nil {
		return 0, err
	}
	return len(data), nil
}

func (b branch) Read(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.unread[b.number].Len() == 0 {
		if b.err != nil {
			return 0, b.err
		}
		b.changed.Wait()
	}
	return b.unread[b.number].Read(data)
}
