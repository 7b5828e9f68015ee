package image

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// A Key is the path of a file with the passphrase of a chain of LUKS qcow2 images, which lie in one directory. That of
// a chain which is not encrypted is "".
//
// QEMU wants the key named for each image. So each names its backing file in JSON, along with the secret "key". It
// finds that file only from its own working directory.
type Key string

// Arguments has one of QEMU's tools open an image with its backing files, if that runs in the image's directory.
func (k Key) Arguments(layer Layer) []string {
	if k == "" {
		return []string{"-f", string(layer.Format), layer.Path}
	}
	return k.withOptions("driver=qcow2,file.filename=" + escapeOption(layer.Path))
}

func (k Key) withOptions(options string) []string {
	if k == "" {
		return []string{"--image-opts", options}
	}
	return []string{"--object", k.secret(), "--image-opts", options + ",encrypt.key-secret=key"}
}

func (k Key) secret() string { return "secret,id=key,file=" + escapeOption(string(k)) }

// backingName returns what an overlay calls an image.
func (k Key) backingName(path string) string {
	if k == "" {
		return path
	}
	return fmt.Sprintf(`json:{"driver":"qcow2","encrypt.key-secret":"key","file.filename":%q}`, filepath.Base(path))
}

// Create makes a new file an image like info, with nothing in it. It takes seconds to make an encrypted one, since QEMU
// times its key derivation. The passphrase must be random, since that derivation is short.
func (k Key) Create(file *os.File, info Info) error {
	if k == "" && info.Format != QCOW2 {
		return Create(file, info)
	}
	// The file may have no name, or lie where another user could put a link in its place.
	path := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), file.Fd())
	if k == "" {
		return createQCOW2(path, info)
	}
	if info.Backing != nil {
		info.Backing = &Layer{k.backingName(info.Backing.Path), QCOW2}
	}
	const options = "encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10"
	return createLUKS(path, info, "--object", k.secret(), "-o", options)
}

// escapeOption writes each comma twice, as QEMU's options need.
func escapeOption(value string) string { return strings.ReplaceAll(value, ",", ",,") }
