package storage

import (
	"bufio"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/reduce"
)

const (
	// maxCached covers 16 GiB.
	maxCached = 1 << 22
	storeRun  = 64
)

// A blockStore is two files of slots: blocks, and their digests. A free slot's digest
// is zeroes. Both are encrypted, and neither is synced, since each block is checked
// against its digest when it is read.
type blockStore struct {
	blockFile, digestFile *os.File
	key                   cipher.Block
	mayGrow               func() bool
	refused               int64

	digests []reduce.Digest
	slots   map[uint64]uint32 // by the digest's first bytes
	used    bitmap
	// free has the slots that were free at the start. One that is freed later is not reused,
	// since the peer may still refer to it by the inventory.
	free []uint32

	// A run of slots that is still to be written.
	first   uint32
	pending []byte
}

func openBlockStore(dir string, key [32]byte, fresh bool, mayGrow func() bool) (*blockStore, error) {
	flags := os.O_RDWR | os.O_CREATE
	if fresh {
		flags |= os.O_TRUNC
	}
	s := &blockStore{mayGrow: mayGrow, slots: map[uint64]uint32{}, used: bitmap{}}
	var failures [3]error
	s.key, failures[0] = aes.NewCipher(key[:])
	s.blockFile, failures[1] = os.OpenFile(filepath.Join(dir, "blocks"), flags, 0o600)
	s.digestFile, failures[2] = os.OpenFile(filepath.Join(dir, "digests"), flags, 0o600)
	if err := errors.Join(failures[:]...); err != nil {
		s.close()
		return nil, err
	}
	s.readDigests()
	return s, nil
}

// readDigests takes as many as can be read.
func (s *blockStore) readDigests() {
	for in := bufio.NewReader(s.digestFile); len(s.digests) < maxCached; {
		var digest reduce.Digest
		if _, err := io.ReadFull(in, digest[:]); err != nil {
			break
		}
		slot := uint32(len(s.digests))
		if digest == (reduce.Digest{}) {
			s.free = append(s.free, slot)
		} else {
			digest = cryptDigest(s.key.Decrypt, digest)
			s.slots[slotOf(digest)] = slot
		}
		s.digests = append(s.digests, digest)
	}
}

// cryptDigest keeps a reader of the file from guessing at a block.
func cryptDigest(crypt func(to, from []byte), digest reduce.Digest) reduce.Digest {
	crypt(digest[:], digest[:])
	crypt(digest[aes.BlockSize:], digest[aes.BlockSize:])
	return digest
}

// cryptBlock starts its counter at the digest, so no two contents share a key stream.
func (s *blockStore) cryptBlock(digest reduce.Digest, block []byte) {
	cipher.NewCTR(s.key, digest[:aes.BlockSize]).XORKeyStream(block, block)
}

func (s *blockStore) put(digest reduce.Digest, block []byte) {
	slot, has := s.slots[slotOf(digest)]
	if !has {
		if len(s.free) == 0 && len(s.digests) == maxCached || !s.mayGrow() {
			s.refused += blockSize
			return
		}
		slot = uint32(len(s.digests))
		if len(s.free) > 0 {
			slot, s.free = s.free[0], s.free[1:]
		} else {
			s.digests = append(s.digests, digest)
		}
		if count := uint32(len(s.pending) / blockSize); slot != s.first+count || count == storeRun {
			s.flush()
			s.first = slot
		}
		s.digests[slot] = digest
		s.slots[slotOf(digest)] = slot
		s.pending = append(s.pending, block...)
		s.cryptBlock(digest, s.pending[len(s.pending)-blockSize:])
	}
	s.used.add(int64(slot), int64(slot)+1)
}

func (s *blockStore) flush() {
	var sealed []byte
	for _, digest := range s.digests[s.first:][:len(s.pending)/blockSize] {
		digest = cryptDigest(s.key.Encrypt, digest)
		sealed = append(sealed, digest[:]...)
	}
	_, err := s.blockFile.WriteAt(s.pending, int64(s.first)*blockSize)
	if err == nil {
		_, err = s.digestFile.WriteAt(sealed, int64(s.first)*digestSize)
	}
	if err != nil {
		s.mayGrow = func() bool { return false }
		s.refused += int64(len(s.pending))
	}
	s.pending = s.pending[:0]
}

// read changes nothing in the store, so several goroutines may call it at once.
func (s *blockStore) read(slot uint32, digest reduce.Digest, block []byte) (whole bool) {
	_, err := s.blockFile.ReadAt(block, int64(slot)*blockSize)
	s.cryptBlock(digest, block)
	return err == nil && reduce.Sum(block) == digest
}

// noteRead frees a slot that was found damaged.
func (s *blockStore) noteRead(slot uint32, wasWhole bool) {
	if wasWhole {
		s.used.add(int64(slot), int64(slot)+1)
	} else {
		s.drop(int64(slot), int64(slot)+1)
	}
}

// drop need not succeed: a slot that stays is at worst found damaged.
func (s *blockStore) drop(first, end int64) {
	for _, digest := range s.digests[first:end] {
		delete(s.slots, slotOf(digest))
	}
	clear(s.digests[first:end])
	_, _ = s.digestFile.WriteAt(make([]byte, (end-first)*digestSize), first*digestSize)
	_ = unix.Fallocate(int(s.blockFile.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE,
		first*blockSize, (end-first)*blockSize)
}

func (s *blockStore) prune() {
	s.flush()
	for count, first := int64(len(s.digests)), int64(0); first < count; {
		end := s.used.nextMember(first, count)
		if slices.ContainsFunc(s.digests[first:end], func(d reduce.Digest) bool { return d != reduce.Digest{} }) {
			s.drop(first, end)
		}
		first = s.used.nextAbsent(end, count)
	}
}

// close returns how many blocks the store holds.
func (s *blockStore) close() int {
	if len(s.pending) > 0 {
		s.flush()
	}
	s.blockFile.Close()
	s.digestFile.Close()
	return len(s.slots)
}
