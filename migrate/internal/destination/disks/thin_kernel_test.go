//go:build kernel

package disks

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// These tests have a machine of their own, with the device mapper and RAM disks.

const volumeSize = 4 << 20

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// callMapper returns the device's number, and what follows the answer's header.
func callMapper(t *testing.T, command uintptr, name string, payload []byte) (device uint64, answer []byte) {
	t.Helper()
	control, err := os.Open("/dev/mapper/control")
	check(t, err)
	defer control.Close()
	var message struct {
		unix.DmIoctl
		data [4096]byte
	}
	message.Version[0] = unix.DM_VERSION_MAJOR
	message.Data_size = uint32(unsafe.Sizeof(message))
	message.Data_start = unix.SizeofDmIoctl
	message.Target_count = 1
	copy(message.Name[:], name)
	copy(message.data[:], payload)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, control.Fd(), command, uintptr(unsafe.Pointer(&message)))
	if errno != 0 {
		t.Fatalf("command %#x for %s: %v", command, name, errno)
	}
	return message.Dev, message.data[:]
}

func mapDevice(t *testing.T, name string, size uint64, kind, parameters string) (path string) {
	t.Helper()
	target := unix.DmTargetSpec{Length: size / 512}
	copy(target.Target_type[:], kind)
	table, err := binary.Append(nil, binary.NativeEndian, target)
	check(t, err)
	device, _ := callMapper(t, unix.DM_DEV_CREATE, name, nil)
	callMapper(t, unix.DM_TABLE_LOAD, name, append(table, parameters...))
	callMapper(t, unix.DM_DEV_SUSPEND, name, nil) // Without a flag, this resumes.
	t.Cleanup(func() { callMapper(t, unix.DM_DEV_REMOVE, name, nil) })
	return fmt.Sprint("/dev/dm-", unix.Minor(device))
}

func fillWith(t *testing.T, path string, value byte, size int) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_SYNC, 0)
	check(t, err)
	defer file.Close()
	_, err = file.Write(bytes.Repeat([]byte{value}, size))
	check(t, err)
}

// newThinVolume makes one in a pool that is full of old data.
func newThinVolume(t *testing.T, features string) (path string) {
	t.Helper()
	fillWith(t, "/dev/ram0", 0, 4096)
	fillWith(t, "/dev/ram1", oldData, 2*volumeSize)
	parameters := fmt.Sprintf("/dev/ram0 /dev/ram1 %d 0 %s", thinChunk/512, features)
	pool := mapDevice(t, "pool", 2*volumeSize, "thin-pool", parameters)
	callMapper(t, unix.DM_TARGET_MSG, "pool", append(make([]byte, 8), "create_thin 1"...))
	return mapDevice(t, "volume", volumeSize, "thin", pool+" 1")
}

func provisionedBytes(t *testing.T) (bytes int64) {
	t.Helper()
	_, status := callMapper(t, unix.DM_TABLE_STATUS, "volume", nil)
	var sectors int64
	_, err := fmt.Fscan(strings.NewReader(string(status[unix.SizeofDmTargetSpec:])), &sectors)
	check(t, err)
	return sectors * 512
}

// A deviceExport writes as QEMU does to a raw device.
type deviceExport struct{ *os.File }

func (deviceExport) Size() int64 { return volumeSize }

func (e deviceExport) Write(offset int64, data []byte) error {
	_, err := e.WriteAt(data, offset)
	return err
}

func (e deviceExport) Zero(offset, length int64) error {
	return unix.Fallocate(int(e.Fd()), unix.FALLOC_FL_ZERO_RANGE, offset, length)
}

func fillVolume(t *testing.T, path string, disk []byte) *layer {
	t.Helper()
	l := newDeviceMirror(path, volumeSize)
	_, err := (&Receiver{layers: []*layer{l}}).Draft()
	check(t, err)
	file, err := os.OpenFile(path, os.O_RDWR|os.O_SYNC, 0)
	check(t, err)
	defer file.Close()
	mirrorInto(t, l, deviceExport{file}, disk)
	return l
}

func expectContent(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Errorf("the volume has other content, with %d bytes of the pool's old data",
			bytes.Count(got, []byte{oldData}))
	}
}

func TestThinVolumeInAPoolThatDoesNotZero(t *testing.T) {
	path := newThinVolume(t, "1 skip_block_zeroing")
	disk := sparseDisk(volumeSize)
	fillVolume(t, path, disk)
	expectContent(t, path, disk)
}

func TestThinVolumeInAPoolThatZeroesStaysThin(t *testing.T) {
	path := newThinVolume(t, "0")
	disk := sparseDisk(volumeSize)
	fillVolume(t, path, disk)
	expectContent(t, path, disk)
	if taken := provisionedBytes(t); taken > 2*thinChunk {
		t.Errorf("the volume takes %d bytes of the pool", taken)
	}
}

func TestThinVolumeIsWipedWithoutFillingItsPool(t *testing.T) {
	for features, most := range map[string]int64{"0": 0, "1 skip_block_zeroing": 0, "1 ignore_discard": 2 * thinChunk} {
		t.Run(features, func(t *testing.T) {
			path := newThinVolume(t, features)
			l := fillVolume(t, path, sparseDisk(volumeSize))
			check(t, l.replacement.Undo())
			expectContent(t, path, make([]byte, volumeSize))
			if taken := provisionedBytes(t); taken > most {
				t.Errorf("the wiped volume takes %d bytes of the pool", taken)
			}
		})
	}
}
