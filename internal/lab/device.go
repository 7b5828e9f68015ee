package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A Volume is block storage that any host can attach, as on a SAN. It is the path of
// the file that holds its content.
type Volume string

// NewVolume makes an empty volume.
func (l *Lab) NewVolume(size int64) (Volume, error) {
	file, err := os.CreateTemp(l.Dir, "volume-")
	if err != nil {
		return "", err
	}
	defer file.Close()
	return Volume(file.Name()), file.Truncate(size)
}

// Attach makes a path on a host lead to a volume, whatever it led to before. As with LVM,
// the path is a symlink to a node, which here has the same name with "/dev/dm-" before it.
// Each call makes a device of its own, so locks and caches are not shared between hosts.
func (l *Lab) Attach(h *Host, path string, volume Volume) error {
	device, err := l.newLoopDevice(volume)
	if err != nil {
		return err
	}
	node := "/dev/dm-" + filepath.Base(path)
	os.Remove(h.Path(node))
	os.Remove(h.Path(path))
	if err := unix.Mknod(h.Path(node), unix.S_IFBLK|0o660, int(device)); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(h.Path(path)), 0o755); err != nil {
		return err
	}
	return os.Symlink(node, h.Path(path))
}

// newLoopDevice returns the number of a device that the kernel takes back when the lab
// closes, or dies.
func (l *Lab) newLoopDevice(volume Volume) (device uint64, err error) {
	const tries = 10 // Another lab may take the free device first.
	backing, err := os.OpenFile(string(volume), os.O_RDWR, 0)
	if err != nil {
		return 0, err
	}
	defer backing.Close()
	for range tries {
		device, err = l.configureFreeLoop(backing)
		if !errors.Is(err, unix.EBUSY) {
			break
		}
	}
	return device, err
}

func (l *Lab) configureFreeLoop(backing *os.File) (device uint64, err error) {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return 0, err
	}
	defer control.Close()
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return 0, err
	}
	loop, err := os.OpenFile(fmt.Sprint("/dev/loop", number), os.O_RDWR, 0)
	if err != nil {
		return 0, err
	}
	l.devices = append(l.devices, loop)
	config := unix.LoopConfig{Fd: uint32(backing.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	if err := unix.IoctlLoopConfigure(int(loop.Fd()), &config); err != nil {
		return 0, err
	}
	var stat unix.Stat_t
	err = unix.Fstat(int(loop.Fd()), &stat)
	return stat.Rdev, err
}
