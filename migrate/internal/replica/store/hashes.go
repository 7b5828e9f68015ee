package store

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"os"

	"handoff/migrate/internal/replica/sums"
	"handoff/storage"
)

// A disk's hash file has a hash for each chunk of the newest point, against which the check reads that. A hash of zeroes
// is unknown, which is never wrong. The file counts only if that point's layer says so.

const hashSize = 16

type chunkHash [hashSize]byte

func hashesName(target string) string { return "hashes." + target }

// placeOfHash returns where in the file the hash of the chunk at an offset lies.
func placeOfHash(offset int64) int64 { return offset / sums.ChunkSize * hashSize }

// hashOf takes nil for a hole. Without the passphrase, the hash of an encrypted disk confirms no guess at its content.
func hashOf(passphrase []byte, offset int64, data []byte) chunkHash {
	hash := hmac.New(sha256.New, passphrase)
	hash.Write(binary.BigEndian.AppendUint64(nil, uint64(offset)))
	if !sums.IsZero(data) {
		hash.Write(data)
	}
	return chunkHash(hash.Sum(nil))
}

// openHashes starts the file anew unless it is that of the layer. The caller saves the record.
func (r *record) openHashes(l *layer) (*os.File, error) {
	file, err := os.OpenFile(r.path(hashesName(l.Target)), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if !l.HasHashes {
		err = file.Truncate(0)
	}
	if err = cmp.Or(err, file.Truncate(placeOfHash(l.Size-1)+hashSize), file.Sync()); err != nil {
		file.Close()
		return nil, err
	}
	l.HasHashes = true
	return file, nil
}

// carryHashes makes the hash file true of an unfinished layer too, and reports whether it could.
func (r *record) carryHashes(l layer) bool {
	below := r.newestWith(l.Target)
	if below == nil {
		return false
	}
	older := below.layer(l.Target)
	return older.HasHashes && older.Size == l.Size && r.forgetChangedHashes(l.Target) == nil
}

func (r *record) forgetChangedHashes(target string) error {
	changes, err := r.unfinishedExtents(target)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(r.path(hashesName(target)), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	var unknown chunkHash
	for chunk := range sums.Chunks.Units(changes...) {
		if _, err := file.WriteAt(unknown[:], placeOfHash(chunk.Offset)); err != nil {
			return err
		}
	}
	return file.Sync()
}

// hashChunks returns the part of a hash file that belongs to an extent.
func hashChunks(disk sums.Disk, within storage.Extent, passphrase []byte) (hashes []byte, err error) {
	withData := sums.ChunkSet{}
	if err := withData.Add(disk.Data(within)); err != nil {
		return nil, err
	}
	buffer := make([]byte, sums.ChunkSize)
	for chunk := range sums.Chunks.Units(within) {
		var data []byte
		if withData.Has(chunk) {
			data = buffer[:chunk.Length]
			if err := disk.Read(chunk.Offset, data); err != nil {
				return nil, err
			}
		}
		hash := hashOf(passphrase, chunk.Offset, data)
		hashes = append(hashes, hash[:]...)
	}
	return hashes, nil
}
