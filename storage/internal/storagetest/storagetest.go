// Package storagetest has what the tests of storage's packages share.
package storagetest

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"handoff/storage/internal/image"
)

// Must ends a test at an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Noise returns random bytes, which are the same for the same seed.
func Noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// RawFile returns a new raw image with this content.
func RawFile(t testing.TB, content []byte) image.Layer {
	t.Helper()
	layer := image.Layer{Path: filepath.Join(t.TempDir(), "disk.img"), Format: image.Raw}
	Must(t, os.WriteFile(layer.Path, content, 0o600))
	return layer
}

// OpenImage opens an image until the test ends.
func OpenImage(t testing.TB, layer image.Layer) *image.Image {
	t.Helper()
	opened, err := image.Open(layer)
	Must(t, err)
	t.Cleanup(func() { opened.Close() })
	return opened
}

// Shell runs a script in a directory, and ends the test if it fails.
func Shell(t *testing.T, dir, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}
