package image

import (
	"os"

	"handoff/internal/qcow2"
	"handoff/storage/internal/hostfile"
)

// RemoveBitmaps takes all dirty bitmaps out of a qcow2 image that no QEMU has open.
func RemoveBitmaps(path string) error {
	file, err := hostfile.OpenDisk(path, os.O_RDWR)
	if err != nil {
		return err
	}
	defer file.Close()
	// qemu-img frees their clusters too, but cannot open an encrypted image. Whatever it leaves is invalidated.
	names, _ := qcow2.Bitmaps(file)
	for _, name := range names {
		if _, err := qemuImg("bitmap", "--remove", "-f", string(QCOW2), "--", path, name); err != nil {
			break
		}
	}
	return qcow2.InvalidateBitmaps(file)
}

// Rebase changes only the name of the backing file in an image's header. It is for an image
// that a QEMU has open, and has yet to use.
func Rebase(layer, backing Layer) error {
	file, err := hostfile.OpenDisk(layer.Path, os.O_RDWR)
	if err != nil {
		return err
	}
	defer file.Close()
	if qcow2.Peek(file).LUKSLength > 0 { // qemu-img would want its key.
		return qcow2.SetBacking(file, backing.Path, string(backing.Format))
	}
	unlocked := imageOptions(layer) + ",file.locking=off"
	_, err = qemuImg("rebase", "-u", "-b", backing.Path, "-F", string(backing.Format), "--image-opts", unlocked)
	return err
}

// HasBitmaps reports whether a qcow2 image that no QEMU has open has dirty bitmaps.
func HasBitmaps(path string) bool {
	file, err := hostfile.OpenDisk(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer file.Close()
	return qcow2.Peek(file).HasBitmaps
}
