// Package luks reads the header of an encrypted image. A new image with that header has the
// same cipher, key and passphrases, and making it needs none of them.
package luks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"handoff/internal/qcow2"
)

// MaxHeader is well above the 2 MiB that QEMU and cryptsetup make.
const MaxHeader = 16 << 20

const (
	// QEMU knows only the first version.
	magic      = "LUKS\xba\xbe\x00\x01"
	sectorSize = 512
)

var errNoHeader = errors.New("it has no LUKS header")

type fields struct {
	Magic          [len(magic)]byte
	_              [96]byte
	PayloadSectors uint32
	KeyBytes       uint32
}

func readFields(from io.Reader) (f fields, err error) {
	if binary.Read(from, binary.BigEndian, &f) != nil || string(f.Magic[:]) != magic {
		return f, errNoHeader
	}
	return f, nil
}

// ReadHeader returns the header, with its key slots, of a raw or a qcow2 image.
func ReadHeader(image io.ReaderAt, isQCOW2 bool) ([]byte, error) {
	var offset, length int64
	if isQCOW2 {
		header := qcow2.Peek(image)
		offset, length = header.LUKSOffset, header.LUKSLength
	}
	f, err := readFields(io.NewSectionReader(image, offset, MaxHeader))
	if !isQCOW2 {
		length = int64(f.PayloadSectors) * sectorSize
	}
	if err != nil || length <= 0 || length > MaxHeader {
		return nil, errNoHeader
	}
	header := make([]byte, length)
	// A qcow2 image may end within key slots that were never used.
	if _, err := image.ReadAt(header, offset); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return header, nil
}

// CreationOptions returns qemu-img's options for a qcow2 image whose header can be replaced by this
// one. Only the key's length decides how much room a header takes.
func CreationOptions(header []byte) (string, error) {
	f, err := readFields(bytes.NewReader(header))
	if err != nil {
		return "", err
	}
	const options = "encrypt.format=luks,encrypt.iter-time=1,encrypt.cipher-alg=aes-%d,encrypt.cipher-mode=%s"
	switch f.KeyBytes {
	case 16, 24:
		return fmt.Sprintf(options, 8*f.KeyBytes, "cbc"), nil
	case 32, 48, 64:
		return fmt.Sprintf(options, 4*f.KeyBytes, "xts"), nil
	}
	return "", fmt.Errorf("its LUKS key has %d bytes, which no cipher of QEMU's has", f.KeyBytes)
}
