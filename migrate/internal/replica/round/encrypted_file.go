package round

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"os"
	"slices"

	"handoff/storage"
)

// An encryptedFile has no name, and a key that is never stored, since a LUKS disk is read as the guest sees it. It is
// in counter mode, so any part can be read, and no offset may be written twice.
type encryptedFile struct {
	file   *os.File
	cipher cipher.Block
	// sealed is write's buffer.
	sealed []byte
}

func openEncryptedFile(dir string) (*encryptedFile, error) {
	var key [32]byte
	rand.Read(key[:])
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return nil, err
	}
	file, err := storage.Scratch(dir)
	if err != nil {
		return nil, err
	}
	return &encryptedFile{file: file, cipher: block}, nil
}

func (f *encryptedFile) close() { f.file.Close() }

func (f *encryptedFile) streamAt(offset int64) cipher.Stream {
	var counter, skipped [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(f.cipher, counter[:])
	stream.XORKeyStream(skipped[:], skipped[:offset%aes.BlockSize])
	return stream
}

func (f *encryptedFile) write(offset int64, data []byte) error {
	f.sealed = slices.Grow(f.sealed[:0], len(data))[:len(data)]
	f.streamAt(offset).XORKeyStream(f.sealed, data)
	_, err := f.file.WriteAt(f.sealed, offset)
	return err
}

func (f *encryptedFile) read(offset int64, data []byte) error {
	if _, err := f.file.ReadAt(data, offset); err != nil {
		return err
	}
	f.streamAt(offset).XORKeyStream(data, data)
	return nil
}
