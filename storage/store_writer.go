package storage

import (
	"errors"
	"maps"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/reduce"
)

const storeRun = 64

// A storeWriter is the part of a blockStore that only its guest's own session has.
type storeWriter struct {
	blockWriter *durable.SteadyWriter

	mayGrow func() bool
	refused int64
	used    bitmap
	// free has the slots that were free at the start. One that is freed later is not reused,
	// since the peer may still refer to it.
	free bitmap

	// These are a run of slots that is still to be written.
	first                     int64
	blocks, digests, outlines []byte
}

func (w *storeWriter) pending() int64 { return int64(len(w.digests) / digestSize) }

func (s *blockStore) startWriting(mayGrow func() bool) {
	s.writer = &storeWriter{blockWriter: durable.NewSteadyWriter(s.blockFile), mayGrow: mayGrow, used: bitmap{}, free: bitmap{}}
	for slot, digest := range s.slots() {
		if digest == (reduce.Digest{}) {
			s.writer.free.add(int64(slot), int64(slot)+1)
		}
	}
}

func (s *blockStore) stopWriting() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flush()
	s.writer = nil
}

func (s *blockStore) put(digest reduce.Digest, block []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.writer
	if slot, stored, found := s.lookUp(digest.Tag()); found && stored == digest {
		w.used.add(slot, slot+1)
		return
	}
	slot := w.free.nextMember(0, int64(s.count))
	if slot == math.MaxUint32 || !w.mayGrow() {
		w.refused += blockSize
		return
	}
	if slot == int64(s.count) {
		s.count++
	} else {
		w.free.remove(slot, slot+1)
	}
	if slot != w.first+w.pending() || w.pending() == storeRun {
		s.flush()
		w.first = slot
	}
	w.used.add(slot, slot+1)
	s.byTag[digest.Tag()] = uint32(slot)
	sealed := cryptDigest(s.key.Encrypt, digest)
	w.digests = append(w.digests, sealed[:]...)
	w.outlines = s.appendOutline(w.outlines, digest.Tag(), reduce.OutlineOf(block))
	w.blocks = append(w.blocks, block...)
	s.cryptBlock(digest, w.blocks[len(w.blocks)-blockSize:])
}

func (s *blockStore) flushIfPending(slot int64) {
	if w := s.writer; w != nil && slot >= w.first && slot < w.first+w.pending() {
		s.flush()
	}
}

// flush is for a caller that holds s.mu.
func (s *blockStore) flush() {
	w := s.writer
	_, err := w.blockWriter.WriteAt(w.blocks, w.first*blockSize)
	if err == nil {
		_, err = s.digestFile.WriteAt(w.digests, w.first*digestSize)
	}
	if err == nil {
		_, err = s.outlineFile.WriteAt(w.outlines, w.first*outlineSize)
	}
	if err != nil {
		w.mayGrow = func() bool { return false }
		w.refused += int64(len(w.blocks))
	}
	w.blocks, w.digests, w.outlines = w.blocks[:0], w.digests[:0], w.outlines[:0]
}

// sync leaves the store free for others while it waits.
func (s *blockStore) sync() error {
	s.mu.Lock()
	w := s.writer
	if w != nil {
		s.flush()
	}
	s.mu.Unlock()
	if w == nil {
		return errors.New("the guest's cache has been closed")
	}
	return errors.Join(w.blockWriter.Sync(), s.digestFile.Sync(), s.outlineFile.Sync())
}

func (s *blockStore) refused() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writer.refused
}

// readOwn also notes which slots are still of use, and frees those that are damaged.
func (s *blockStore) readOwn(first int64, data []byte, digests []reduce.Digest) (damaged []int) {
	damaged = s.read(first, data, digests)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writer == nil {
		return damaged
	}
	for i, digest := range digests {
		slot := first + int64(i)
		if !slices.Contains(damaged, i) {
			s.writer.used.add(slot, slot+1)
			continue
		}
		if int64(s.byTag[digest.Tag()]) == slot {
			delete(s.byTag, digest.Tag())
		}
		s.erase(slot, slot+1)
	}
	return damaged
}

// erase need not succeed: a slot that stays is at worst found damaged.
func (s *blockStore) erase(first, end int64) {
	const mostAtOnce = chunkSize / digestSize
	for at := first; at < end; at += mostAtOnce {
		_, _ = s.digestFile.WriteAt(make([]byte, min(end-at, mostAtOnce)*digestSize), at*digestSize)
	}
	_ = unix.Fallocate(int(s.blockFile.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE,
		first*blockSize, (end-first)*blockSize)
}

func (s *blockStore) prune() (freedSlots int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flush()
	used := s.writer.used
	before := len(s.byTag)
	maps.DeleteFunc(s.byTag, func(_ reduce.Tag, slot uint32) bool { return !used.hasAny(int64(slot), int64(slot)+1) })
	for count, first := int64(s.count), int64(0); first < count; {
		end := used.nextMember(first, count)
		if s.writer.free.nextAbsent(first, end) < end {
			s.erase(first, end)
		}
		first = used.nextAbsent(end, count)
	}
	return int64(before - len(s.byTag))
}
