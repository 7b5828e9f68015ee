package storagetest

import (
	"bytes"
	"compress/gzip"
	_ "embed"
	"io"
	"testing"

	"handoff/internal/qcow2"
	"handoff/storage/internal/image"
)

// encrypted is stored, since qemu-img spends seconds on timing its key derivation for each image that it encrypts.
// It was made as follows. Its key slots were then zeroed, so that it compresses.
//
//	truncate -s 1M base
//	secret="--object secret,id=s,data=word"
//	qemu-img create $secret -f qcow2 -b base -F raw -o encrypt.format=luks,encrypt.key-secret=s,encrypt.iter-time=1 top
//	qemu-img bitmap $secret --add --image-opts driver=qcow2,file.filename=top,encrypt.key-secret=s since
//
//go:embed testdata/encrypted.qcow2.gz
var encrypted []byte

// EncryptedOverlay returns a new qcow2 image with a LUKS header, a backing file and a bitmap named "since".
// Its key slots hold noise, so no passphrase opens it.
func EncryptedOverlay(t testing.TB) image.Layer {
	t.Helper()
	unzipped, err := gzip.NewReader(bytes.NewReader(encrypted))
	Must(t, err)
	content, err := io.ReadAll(unzipped)
	Must(t, err)
	const keySlotsAt = 4096
	header := qcow2.Peek(bytes.NewReader(content))
	copy(content[header.LUKSOffset+keySlotsAt:], Noise(1, int(header.LUKSLength-keySlotsAt)))
	return image.Layer{Path: RawFile(t, content).Path, Format: image.QCOW2}
}
