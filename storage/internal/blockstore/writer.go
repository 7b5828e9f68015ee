package blockstore

import (
	"errors"
	"maps"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/reduce"
	"handoff/storage/internal/extent"
)

const maxPendingSlots = 64

// A writer is the part of a Store that only its guest's own session has.
type writer struct {
	blockWriter *durable.SteadyWriter

	mayGrow func() bool
	refused int64
	used    extent.Set
	// free has the slots that were free at the start. One that is freed later is not reused,
	// since the peer may still refer to it.
	free extent.Set

	// These are a run of slots that is still to be written.
	first                      int64
	blocks, digests, minHashes []byte
}

func (w *writer) pending() int64 { return int64(len(w.digests) / digestSize) }

// StartWriting comes before Put, Prune and Refused. The store calls mayGrow before it takes each slot.
func (s *Store) StartWriting(mayGrow func() bool) {
	s.writer = &writer{
		blockWriter: durable.NewSteadyWriter(s.blockFile),
		mayGrow:     mayGrow,
		used:        extent.Set{},
		free:        extent.Set{},
	}
	for slot, digest := range s.Slots() {
		if digest == (reduce.Digest{}) {
			s.writer.free.Add(int64(slot), int64(slot)+1)
		}
	}
}

// StopWriting writes out what is pending, and leaves the store to its readers.
func (s *Store) StopWriting() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flush()
	s.writer = nil
}

// Put stores a block, unless it is there already or the store may not grow.
func (s *Store) Put(digest reduce.Digest, block []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.writer
	if slot, stored, found := s.lookUp(digest.Tag()); found && stored == digest {
		w.used.Add(slot, slot+1)
		return
	}
	slot := w.free.NextMember(0, int64(s.count))
	if slot == math.MaxUint32 || !w.mayGrow() {
		w.refused += blockSize
		return
	}
	if slot == int64(s.count) {
		s.count++
	} else {
		w.free.Remove(slot, slot+1)
	}
	if slot != w.first+w.pending() || w.pending() == maxPendingSlots {
		s.flush()
		w.first = slot
	}
	w.used.Add(slot, slot+1)
	s.byShortHash[digest.Tag()] = uint32(slot)
	encrypted := cryptDigest(s.key.Encrypt, digest)
	w.digests = append(w.digests, encrypted[:]...)
	w.minHashes = s.appendMinHash(w.minHashes, digest.Tag(), reduce.OutlineOf(block))
	w.blocks = append(w.blocks, block...)
	s.cryptBlock(digest, w.blocks[len(w.blocks)-blockSize:])
}

func (s *Store) flushIfPending(slot int64) {
	if w := s.writer; w != nil && slot >= w.first && slot < w.first+w.pending() {
		s.flush()
	}
}

// flush is for a caller that holds s.mu.
func (s *Store) flush() {
	w := s.writer
	_, err := w.blockWriter.WriteAt(w.blocks, w.first*blockSize)
	if err == nil {
		_, err = s.digestFile.WriteAt(w.digests, w.first*digestSize)
	}
	if err == nil {
		_, err = s.minHashFile.WriteAt(w.minHashes, w.first*minHashSize)
	}
	if err != nil {
		w.mayGrow = func() bool { return false }
		w.refused += int64(len(w.blocks))
	}
	w.blocks = w.blocks[:0]
	w.digests = w.digests[:0]
	w.minHashes = w.minHashes[:0]
}

// Sync makes all blocks durable. Others can use the store while it waits.
func (s *Store) Sync() error {
	s.mu.Lock()
	w := s.writer
	if w != nil {
		s.flush()
	}
	s.mu.Unlock()
	if w == nil {
		return errors.New("the guest's cache has been closed")
	}
	return errors.Join(w.blockWriter.Sync(), s.digestFile.Sync(), s.minHashFile.Sync())
}

// Refused returns how many bytes Put has not stored.
func (s *Store) Refused() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writer.refused
}

// ReadOwn is Read for the guest's own handoff. It also notes which slots are still of use,
// and frees those that are damaged.
func (s *Store) ReadOwn(first int64, data []byte, digests []reduce.Digest) (damaged []int) {
	damaged = s.Read(first, data, digests)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writer == nil {
		return damaged
	}
	for i, digest := range digests {
		slot := first + int64(i)
		if !slices.Contains(damaged, i) {
			s.writer.used.Add(slot, slot+1)
			continue
		}
		if int64(s.byShortHash[digest.Tag()]) == slot {
			delete(s.byShortHash, digest.Tag())
		}
		s.erase(slot, slot+1)
	}
	return damaged
}

// erase need not succeed: a slot that stays is at worst found damaged.
func (s *Store) erase(first, end int64) {
	const mostAtOnce = extent.ChunkSize / digestSize
	for at := first; at < end; at += mostAtOnce {
		_, _ = s.digestFile.WriteAt(make([]byte, min(end-at, mostAtOnce)*digestSize), at*digestSize)
	}
	_ = unix.Fallocate(int(s.blockFile.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE,
		first*blockSize, (end-first)*blockSize)
}

// Prune frees the slots that neither Put nor ReadOwn has used since StartWriting.
func (s *Store) Prune() (freedSlots int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flush()
	used := s.writer.used
	before := len(s.byShortHash)
	maps.DeleteFunc(s.byShortHash, func(_ reduce.Tag, slot uint32) bool {
		return !used.HasAny(int64(slot), int64(slot)+1)
	})
	for count, first := int64(s.count), int64(0); first < count; {
		end := used.NextMember(first, count)
		if s.writer.free.NextAbsent(first, end) < end {
			s.erase(first, end)
		}
		first = used.NextAbsent(end, count)
	}
	return int64(before - len(s.byShortHash))
}
