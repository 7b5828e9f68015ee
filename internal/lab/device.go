package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// AttachDevice gives a host an empty block device. It is a loop device that the
// kernel takes back when the lab closes, or dies.
func (l *Lab) AttachDevice(h *Host, path string, size int64) error {
	backing, err := os.CreateTemp(l.Dir, "device-")
	if err != nil {
		return err
	}
	defer backing.Close()
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return err
	}
	defer control.Close()
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err = errors.Join(err, backing.Truncate(size)); err != nil {
		return err
	}
	loop, err := os.OpenFile(fmt.Sprint("/dev/loop", number), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	l.devices = append(l.devices, loop)
	var stat unix.Stat_t
	if err := errors.Join(
		unix.IoctlLoopConfigure(int(loop.Fd()), &unix.LoopConfig{Fd: uint32(backing.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}),
		unix.Fstat(int(loop.Fd()), &stat),
		os.MkdirAll(filepath.Dir(h.Path(path)), 0o755),
	); err != nil {
		return err
	}
	return unix.Mknod(h.Path(path), unix.S_IFBLK|0o660, int(stat.Rdev))
}
