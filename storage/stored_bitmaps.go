package storage

import (
	"os"

	"handoff/internal/qcow2"
)

// RemoveBitmaps takes all dirty bitmaps out of a qcow2 image that no QEMU has open.
func RemoveBitmaps(path string) error {
	file, err := openDisk(path, os.O_RDWR)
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
