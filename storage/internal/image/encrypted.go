package image

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"handoff/internal/luks"
	"handoff/internal/owned"
	"handoff/internal/qcow2"
)

// createEncrypted makes a new file an empty image with info's LUKS header.
func createEncrypted(file *os.File, info Info) error {
	header := []byte(info.LUKSHeader)
	if info.Format == Raw {
		if _, err := file.WriteAt(header, 0); err != nil {
			return err
		}
		return file.Truncate(info.FileSize)
	}
	options, err := luks.CreationOptions(header)
	if err != nil {
		return err
	}
	if err := createFromTemplate(file, info, options); err != nil {
		return err
	}
	made := qcow2.Peek(file)
	if made.LUKSLength != int64(len(header)) {
		return errors.New("qemu-img lays out a LUKS header otherwise than the source's did; prepare the image by hand")
	}
	_, err = file.WriteAt(header, made.LUKSOffset)
	return err
}

// createFromTemplate makes an empty image elsewhere and copies it, since a qemu-img that fails deletes its file.
func createFromTemplate(file *os.File, info Info, options string) error {
	dir, err := os.MkdirTemp("", "handoff-")
	if err != nil {
		return err
	}
	made, err := owned.Identify(dir)
	if err != nil {
		return err
	}
	defer made.RemoveDir(dir)
	const name = "template"
	defer func() { _ = owned.Private(dir).Remove(name) }() // It holds nothing of the guest's.
	path := filepath.Join(dir, name)
	// Any passphrase will do, since the header that holds its key slot is replaced.
	args := []string{"--object", "secret,id=unused,data=unused", "-o", options + ",encrypt.key-secret=unused"}
	if err := createLUKS(path, info, args...); err != nil {
		return err
	}
	template, err := os.Open(path)
	if err != nil {
		return err
	}
	defer template.Close()
	_, err = io.Copy(file, template)
	return err
}

// createLUKS tries again where qemu-img fails to time its key derivation, as on a fast CPU.
func createLUKS(path string, info Info, args ...string) (err error) {
	const tries = 10
	for range tries {
		err = createQCOW2(path, info, args...)
		if err == nil || !strings.Contains(err.Error(), "accurate CPU usage") {
			break
		}
	}
	return err
}
