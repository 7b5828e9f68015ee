// Package blockstore keeps the blocks of one guest's cache in encrypted files, and finds them by their content.
package blockstore

import (
	"bufio"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"math"
	"os"
	"path/filepath"
	"sync"

	"handoff/reduce"
)

// A Store is three files of slots: "blocks", their "digests", and their min-hashes in "outlines". A free slot's
// digest is zeroes. All are encrypted, and none need outlast a crash, since each block is checked against its
// digest when it is read. A store of 0.1.0 has no min-hashes.
//
// Only the tables that lead to a slot are in memory. They take about 1% of the blocks' size.
type Store struct {
	blockFile, digestFile, minHashFile *os.File
	key                                cipher.Block

	mu          sync.Mutex
	count       uint32
	byShortHash map[reduce.Tag]uint32
	// byFeature has only the blocks that were there at Open. The source has any later one in its history.
	byFeature map[uint32]uint32
	// writer is nil if the store is only read.
	writer *writer
}

const (
	blockSize  = reduce.BlockSize
	digestSize = sha256.Size
	// A min-hash's slot is one block of the cipher. It also has its block's short hash, since 0.1.0
	// may have reused the slot and left the min-hash as it was.
	minHashSize = aes.BlockSize

	// SlotSize is the space that one block takes in the three files.
	SlotSize = blockSize + digestSize + minHashSize
)

// Open takes the flags of os.OpenFile.
func Open(dir string, key [32]byte, flags int) (*Store, error) {
	s := &Store{byShortHash: map[reduce.Tag]uint32{}, byFeature: map[uint32]uint32{}}
	var failures [4]error
	s.key, failures[0] = aes.NewCipher(key[:])
	s.blockFile, failures[1] = os.OpenFile(filepath.Join(dir, "blocks"), flags, 0o600)
	s.digestFile, failures[2] = os.OpenFile(filepath.Join(dir, "digests"), flags, 0o600)
	s.minHashFile, failures[3] = os.OpenFile(filepath.Join(dir, "outlines"), flags|os.O_CREATE, 0o600)
	if err := errors.Join(failures[:]...); err != nil {
		s.Close()
		return nil, err
	}
	s.readTables()
	return s, nil
}

func (s *Store) readTables() {
	minHashes := bufio.NewReader(s.minHashFile)
	var entry [minHashSize]byte
	for slot, digest := range s.Slots() {
		s.count++
		_, err := io.ReadFull(minHashes, entry[:])
		if digest == (reduce.Digest{}) {
			continue
		}
		s.byShortHash[digest.Tag()] = slot
		s.key.Decrypt(entry[:], entry[:])
		if err != nil || reduce.Tag(binary.LittleEndian.Uint32(entry[:])) != digest.Tag() {
			continue
		}
		for i := range len(reduce.Outline{}) {
			s.byFeature[binary.LittleEndian.Uint32(entry[4+4*i:])] = slot
		}
	}
}

func (s *Store) appendMinHash(to []byte, shortHash reduce.Tag, minHash reduce.Outline) []byte {
	var entry [minHashSize]byte
	binary.LittleEndian.PutUint32(entry[:], uint32(shortHash))
	for i, feature := range minHash {
		binary.LittleEndian.PutUint32(entry[4+4*i:], feature)
	}
	s.key.Encrypt(entry[:], entry[:])
	return append(to, entry[:]...)
}

// Slots yields as many digests as can be read, those of free slots too.
func (s *Store) Slots() iter.Seq2[uint32, reduce.Digest] {
	return func(yield func(uint32, reduce.Digest) bool) {
		in := bufio.NewReader(io.NewSectionReader(s.digestFile, 0, math.MaxUint32*digestSize))
		var encrypted reduce.Digest
		for slot := uint32(0); ; slot++ {
			if _, err := io.ReadFull(in, encrypted[:]); err != nil || !yield(slot, s.decryptDigest(encrypted)) {
				return
			}
		}
	}
}

func (s *Store) decryptDigest(encrypted reduce.Digest) reduce.Digest {
	if encrypted == (reduce.Digest{}) {
		return encrypted
	}
	return cryptDigest(s.key.Decrypt, encrypted)
}

// cryptDigest encrypts or decrypts a digest. In the clear, it would let a reader confirm a guess at a block.
func cryptDigest(crypt func(to, from []byte), digest reduce.Digest) reduce.Digest {
	crypt(digest[:], digest[:])
	crypt(digest[aes.BlockSize:], digest[aes.BlockSize:])
	return digest
}

// cryptBlock starts its counter at the digest, so no two contents share a key stream.
func (s *Store) cryptBlock(digest reduce.Digest, block []byte) {
	cipher.NewCTR(s.key, digest[:aes.BlockSize]).XORKeyStream(block, block)
}

// IsEmpty reports whether it has no blocks.
func (s *Store) IsEmpty() bool { return s.Len() == 0 }

// Len counts the blocks.
func (s *Store) Len() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(len(s.byShortHash))
}

// Find returns a block with this short hash.
func (s *Store) Find(shortHash reduce.Tag) (slot int64, digest reduce.Digest, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lookUp(shortHash)
}

// lookUp is for a caller that holds s.mu.
func (s *Store) lookUp(shortHash reduce.Tag) (slot int64, digest reduce.Digest, found bool) {
	listed, found := s.byShortHash[shortHash]
	if !found {
		return 0, digest, false
	}
	s.flushIfPending(int64(listed))
	var encrypted reduce.Digest
	_, err := s.digestFile.ReadAt(encrypted[:], int64(listed)*digestSize)
	digest = s.decryptDigest(encrypted)
	return int64(listed), digest, err == nil && digest.Tag() == shortHash
}

// FindSimilar returns a block with this feature in its min-hash.
func (s *Store) FindSimilar(feature uint32) (int64, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	slot, found := s.byFeature[feature]
	return int64(slot), found
}

// Read takes no lock, so it is only for slots that have been found or listed.
func (s *Store) Read(first int64, data []byte, digests []reduce.Digest) (damaged []int) {
	encrypted := make([]byte, len(digests)*digestSize)
	// A block that cannot be read will not match its digest, and so counts as damaged.
	_, _ = s.digestFile.ReadAt(encrypted, first*digestSize)
	_, _ = s.blockFile.ReadAt(data[:len(digests)*blockSize], first*blockSize)
	for i := range digests {
		block := data[i*blockSize:][:blockSize]
		digests[i] = s.decryptDigest(reduce.Digest(encrypted[i*digestSize:]))
		s.cryptBlock(digests[i], block)
		if reduce.Sum(block) != digests[i] {
			damaged = append(damaged, i)
		}
	}
	return damaged
}

// Close closes the files.
func (s *Store) Close() {
	s.blockFile.Close()
	s.digestFile.Close()
	s.minHashFile.Close()
}
