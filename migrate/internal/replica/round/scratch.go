package round

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/storage"
)

// A scratch has the empty images to which a backup copies what the guest overwrites.
//
// libvirt makes them itself, unless a disk is encrypted. It would then have the guest's QEMU derive a key, which holds
// up the guest for seconds at each backup. So ours are LUKS under a random passphrase, which is never stored.
type scratch struct {
	passphrase string
	// images have no names, and are in the order of the disks. There are none if libvirt makes them.
	images []*os.File
}

// prepareScratch returns something to close even if it fails.
func (d *description) prepareScratch(dir string) (s scratch, err error) {
	if !slices.ContainsFunc(d.disks, domxml.Disk.IsEncrypted) {
		return s, nil
	}
	s.passphrase = rand.Text()
	fd, err := unix.MemfdCreate("passphrase", unix.MFD_CLOEXEC)
	if err != nil {
		return s, err
	}
	inMemory := os.NewFile(uintptr(fd), "passphrase")
	defer inMemory.Close()
	if _, err := inMemory.WriteString(s.passphrase); err != nil {
		return s, err
	}
	for _, disk := range d.offers {
		image, err := storage.Scratch(dir)
		if err != nil {
			return s, err
		}
		s.images = append(s.images, image)
		var key storage.Key
		if disk.IsEncrypted {
			key = storage.Key(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd))
		}
		if err := key.Create(image, storage.Info{Layer: storage.Layer{Format: storage.QCOW2}, Size: disk.Size}); err != nil {
			return s, fmt.Errorf("make a scratch image for disk %s: %w", disk.Target, err)
		}
	}
	return s, nil
}

func (s scratch) close() {
	for _, image := range s.images {
		image.Close()
	}
}

// copyTo puts the images where a backup expects them. The end of the backup removes them.
func (s scratch) copyTo(order virt.Backup) error {
	dir, err := os.Stat(order.Directory)
	if err != nil {
		return err
	}
	// libvirt may be set to leave the owners of images alone, and the directory is QEMU's.
	owner, _ := dir.Sys().(*syscall.Stat_t)
	for i, image := range s.images {
		file, err := os.OpenFile(order.Disks[i].Scratch, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(file, image)
		if err := cmp.Or(err, file.Chown(int(owner.Uid), int(owner.Gid)), file.Close()); err != nil {
			return err
		}
	}
	return nil
}
