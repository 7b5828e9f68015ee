// Package devmapper asks the kernel's device mapper whether a block device is a thin volume, as LVM makes them.
//
// A chunk of such a volume reads as zeroes until its first write takes one from the pool. Unless the pool
// zeroes that, the rest of the chunk then shows what the pool held before.
package devmapper

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Provisioning is how a device gets its blocks.
type Provisioning int

// The kinds.
const (
	// Unknown is anything but a thin volume, and one about which the kernel cannot be asked.
	Unknown Provisioning = iota
	// ThinZeroed and ThinUnzeroed are volumes in a pool that zeroes new chunks, and in one that does not.
	ThinZeroed
	ThinUnzeroed
)

// ProvisioningOf takes the path of any file or device.
func ProvisioningOf(path string) Provisioning {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return Unknown
	}
	return provisioningOf(stat.Rdev, tableOf)
}

// A table is the type of a device's only target, and its parameters. It is nil for any other device.
type table []string

func provisioningOf(device uint64, tableOf func(device uint64) table) Provisioning {
	// A third parameter would be an external origin, which shows where nothing has been written.
	volume := tableOf(device)
	if len(volume) != 3 || volume[0] != "thin" {
		return Unknown
	}
	var major, minor uint32
	if _, err := fmt.Sscanf(volume[1], "%d:%d", &major, &minor); err != nil {
		return Unknown
	}
	pool := tableOf(unix.Mkdev(major, minor))
	switch {
	case len(pool) == 0 || pool[0] != "thin-pool":
		return Unknown
	case slices.Contains(pool, "skip_block_zeroing"):
		return ThinUnzeroed
	}
	return ThinZeroed
}

func tableOf(device uint64) table {
	control, err := os.Open("/dev/mapper/control")
	if err != nil {
		return nil
	}
	defer control.Close()
	var message struct {
		unix.DmIoctl
		data [4096]byte
	}
	message.DmIoctl = unix.DmIoctl{
		Version:    [3]uint32{unix.DM_VERSION_MAJOR},
		Data_size:  uint32(unsafe.Sizeof(message)),
		Data_start: unix.SizeofDmIoctl,
		Flags:      unix.DM_STATUS_TABLE_FLAG,
		Dev:        device,
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, control.Fd(), unix.DM_TABLE_STATUS, uintptr(unsafe.Pointer(&message)))
	if errno != 0 || message.Target_count != 1 || message.Flags&unix.DM_BUFFER_FULL_FLAG != 0 {
		return nil
	}
	var target unix.DmTargetSpec
	size, err := binary.Decode(message.data[:], binary.NativeEndian, &target)
	if err != nil {
		return nil
	}
	parameters, _, _ := bytes.Cut(message.data[size:], []byte{0})
	return append(table{unix.ByteSliceToString(target.Target_type[:])}, strings.Fields(string(parameters))...)
}
