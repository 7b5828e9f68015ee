package reduce

import (
	"errors"
	"time"
)

var errUnknownSegment = errors.New("the decoder named a segment that is not in flight")

// inFlight is the segments that have been sealed and not yet acknowledged.
type inFlight struct {
	monitor
	segments  []*segment // oldest first
	oldest    uint64     // the number of segments[0]
	next      uint64     // the number of the one to emit next
	waiting   int        // how many have not been emitted
	packing   int
	unpacked  int64 // new bytes that have not been compressed
	queued    int64 // compressed bytes that have not been emitted
	content   int64
	fromBases int64
}

// admit waits for room. It fails if the encoder stops first.
func (f *inFlight) admit(s *segment, hasRoom func(unpacked, queued, content int64) bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	fits := func() bool {
		return f.fromBases+s.fromBases <= maxFromBases && hasRoom(f.unpacked, f.queued, f.content+s.weight())
	}
	if err := f.await(fits); err != nil {
		return err
	}
	s.sealed = time.Now()
	f.segments = append(f.segments, s)
	f.waiting++
	f.packing++
	f.fromBases += s.fromBases
	f.unpacked += s.newBytes
	f.content += s.weight()
	f.changed.Broadcast()
	return nil
}

func (f *inFlight) packed(s *segment, size int) {
	f.change(func() {
		f.packing--
		f.unpacked -= s.newBytes
		f.queued += int64(size)
	})
}

// awaitPacking is for an encoder that has stopped, and so admits no more.
func (f *inFlight) awaitPacking() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.packing > 0 {
		f.changed.Wait()
	}
}

// nextToEmit returns nil once the encoder has stopped.
func (f *inFlight) nextToEmit() *segment {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.await(func() bool { return f.waiting > 0 }) != nil {
		return nil
	}
	s := f.segments[f.next-f.oldest]
	f.next++
	return s
}

func (f *inFlight) emitted(size int) {
	f.change(func() {
		f.waiting--
		f.queued -= int64(size)
	})
}

// onWire returns a segment that has been packed and given to the wire. The caller holds f.mu.
func (f *inFlight) onWire(number uint64) (*segment, error) {
	if number < f.oldest || number >= f.next || !f.segments[number-f.oldest].built.Load() {
		return nil, errUnknownSegment
	}
	return f.segments[number-f.oldest], nil
}

func (f *inFlight) retireOldest() (s *segment, err error) {
	f.change(func() {
		if s, err = f.onWire(f.oldest); err != nil {
			return
		}
		f.segments[0] = nil
		f.segments = f.segments[1:]
		f.oldest++
		f.content -= s.weight()
		f.fromBases -= s.fromBases
		for _, part := range s.forRepairs {
			for _, kept := range part {
				spareBlocks.Put(kept)
			}
		}
	})
	return s, err
}

// copyForRepair returns the blocks that a request asks for.
func (f *inFlight) copyForRepair(request *repairRequest) (blocks []byte, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s, err := f.onWire(request.Segment)
	if err != nil || request.Part >= parts {
		return nil, errUnknownSegment
	}
	for i, kept := range s.forRepairs[request.Part] {
		if request.wants(i) {
			blocks = append(blocks, kept[:]...)
		}
	}
	return blocks, nil
}

func (f *inFlight) backlog() (unpacked, queued int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.unpacked, f.queued
}

func (f *inFlight) allEmitted() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.waiting == 0
}

func (f *inFlight) lag() time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.segments) == 0 {
		return 0
	}
	return time.Since(f.segments[0].sealed)
}

func (f *inFlight) newest() *segment {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.segments) == 0 {
		return nil
	}
	return f.segments[len(f.segments)-1]
}
