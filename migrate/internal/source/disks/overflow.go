package disks

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"handoff/storage"
)

// mostOverflow bounds the file. Writes beyond it wait for the link.
const mostOverflow = 1 << 30

var errOverflowFull = errors.New("the file for mirrored writes is full")

// An overflow is a scratch file for mirrored writes that must be answered at once, however many are queued.
// It is encrypted with a key that is never stored, since a LUKS disk is mirrored as the guest sees it.
type overflow struct {
	file   *os.File
	cipher cipher.AEAD
	limit  int64
	end    atomic.Int64
}

// openOverflow returns a file that takes at most an eighth of the free space, and goes when ctx ends.
func openOverflow(ctx context.Context, dir string) (*overflow, error) {
	free, _, err := storage.FreeSpace(dir)
	if err != nil {
		return nil, err
	}
	var key [32]byte
	rand.Read(key[:])
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return nil, err
	}
	gcm, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	file, err := storage.Scratch(dir)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { file.Close() })
	return &overflow{file: file, cipher: gcm, limit: min(mostOverflow, free/8)}, nil
}

// nonce is unique, since no offset is used twice.
func (o *overflow) nonce(offset int64) []byte {
	nonce := make([]byte, o.cipher.NonceSize())
	binary.BigEndian.PutUint64(nonce, uint64(offset))
	return nonce
}

// put returns where in the file the data lies.
func (o *overflow) put(data []byte) (storage.Extent, error) {
	length := int64(len(data) + o.cipher.Overhead())
	place := storage.Extent{Offset: o.end.Add(length) - length, Length: length}
	if place.End() > o.limit {
		return place, errOverflowFull
	}
	sealed := o.cipher.Seal(nil, o.nonce(place.Offset), data, nil)
	_, err := o.file.WriteAt(sealed, place.Offset)
	return place, err
}

func (o *overflow) get(place storage.Extent) ([]byte, error) {
	sealed := make([]byte, place.Length)
	if _, err := o.file.ReadAt(sealed, place.Offset); err != nil {
		return nil, fmt.Errorf("read a mirrored write back: %w", err)
	}
	data, err := o.cipher.Open(sealed[:0], o.nonce(place.Offset), sealed, nil)
	if err != nil {
		return nil, fmt.Errorf("read a mirrored write back: %w", err)
	}
	return data, nil
}
