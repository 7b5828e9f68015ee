package owned

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"handoff/internal/boot"
	"handoff/internal/devmapper"
)

// MarkSize is how much of a device's start the mark takes.
const MarkSize = 4096

// A Device is a block device that Handoff fills in place.
//
// Nothing that the kernel knows of a device proves, after a crash, that it still holds our
// half copy: its number may be another's, and its own name says nothing of its content. So
// the first block carries a mark until the copy is whole.
type Device struct {
	// Paths are the names that it had. After a reboot any of them may lead to it.
	Paths []string `json:"paths"`
	Size  int64    `json:"size"`
	// Attachment changes with each boot, and whenever the device's number is given out anew.
	Attachment string `json:"attachment"`
	Mark       string `json:"mark"`
}

// IdentifyDevice describes the device that these paths lead to now.
func IdentifyDevice(paths ...string) (Device, error) {
	file, err := os.Open(paths[0])
	if err != nil {
		return Device{}, err
	}
	defer file.Close()
	device := Device{Paths: paths, Mark: "Handoff is filling this device. " + rand.Text()}
	device.Size, device.Attachment, err = describeDevice(file)
	return device, err
}

// Attachment returns what a Device stores under that name, or "" for what is not a block device.
func Attachment(file *os.File) string {
	_, attachment, _ := describeDevice(file)
	return attachment
}

// DeviceUser names whatever has a block device open or mounted on this host, or returns "".
func DeviceUser(path string) string {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return "a mounted file system or another device"
	} else if err == nil {
		file.Close()
	}
	if pid := awaitClose(path, func(unix.Stat_t) bool { return true }); pid != "" {
		return "process " + pid
	}
	return ""
}

func describeDevice(file *os.File) (size int64, attachment string, err error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &stat); err != nil {
		return 0, "", err
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return 0, "", &LeftError{file.Name(), "it is not a block device"}
	}
	number := fmt.Sprintf("%d:%d", unix.Major(stat.Rdev), unix.Minor(stat.Rdev))
	facts := []string{boot.ID(), number}
	for _, name := range []string{"diskseq", "../diskseq", "dm/uuid", "device/wwid", "wwid"} {
		text, _ := os.ReadFile("/sys/dev/block/" + number + "/" + name) // Each kind of device has only some.
		facts = append(facts, strings.Fields(string(text))...)
	}
	size, err = file.Seek(0, io.SeekEnd)
	return size, strings.Join(facts, " "), err
}

// An openDevice bypasses the page cache, which does not see what other hosts write.
type openDevice struct {
	*os.File
	block      []byte
	attachment string
}

// AlignedBuffer returns memory that begins on a page, as direct I/O needs.
func AlignedBuffer(size int) []byte {
	page := os.Getpagesize()
	buffer := make([]byte, size+page)
	pastPage := int(uintptr(unsafe.Pointer(&buffer[0])) % uintptr(page))
	return buffer[page-pastPage:][:size]
}

func (d Device) open(path string) (*openDevice, error) {
	// With O_EXCL the kernel refuses a device that is mounted, or part of another.
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_EXCL|unix.O_DIRECT|unix.O_SYNC, 0)
	if err != nil {
		return nil, &LeftError{path, "it cannot be opened: " + errors.Unwrap(err).Error()}
	}
	size, attachment, err := describeDevice(file)
	if err == nil && size != d.Size {
		err = &LeftError{path, "it is no longer the device that Handoff knew"}
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return &openDevice{File: file, block: AlignedBuffer(MarkSize), attachment: attachment}, nil
}

func (o *openDevice) readBlockAt(offset int64) ([]byte, error) {
	n, err := o.ReadAt(o.block, offset/MarkSize*MarkSize)
	if n > 0 {
		return o.block[:n], nil // A device may end within a block.
	}
	return nil, err
}

// Begin marks the device, which must come before anything else is written to it. It must still
// be empty at these offsets: if the guest's data shows there, both hosts see this device.
func (d Device) Begin(emptyAt ...int64) error {
	path := d.Paths[0]
	device, err := d.open(path)
	if err != nil {
		return err
	}
	defer device.Close()
	if device.attachment != d.Attachment {
		return &LeftError{path, "it is no longer the device that Handoff knew"}
	}
	for _, offset := range emptyAt {
		block, err := device.readBlockAt(offset)
		if err != nil {
			return err
		}
		if len(bytes.Trim(block, "\x00")) > 0 {
			return &LeftError{path, "it is no longer empty, and may be the very disk that the guest is using"}
		}
	}
	clear(device.block)
	copy(device.block, d.Mark)
	_, err = device.WriteAt(device.block[:min(MarkSize, d.Size)], 0)
	return err
}

// Wipe zeroes the device if it carries the mark. A whole copy has lost its mark; with
// watched, the caller vouches that Handoff has had the device ever since it wrote that copy.
func (d Device) Wipe(watched bool) (err error) {
	for _, path := range d.Paths {
		err = d.wipeAt(path, watched)
		if !IsLeft(err) {
			break
		}
	}
	return err
}

func (d Device) wipeAt(path string, watched bool) error {
	device, err := d.open(path)
	if err != nil {
		return err
	}
	defer device.Close()
	first, err := device.readBlockAt(0)
	if err != nil {
		return err
	}
	isMarked := d.Mark != "" && bytes.HasPrefix(first, []byte(d.Mark))
	if !isMarked && (!watched || device.attachment != d.Attachment) {
		return &LeftError{path, "it does not carry the mark of this handoff's half copy"}
	}
	if LockedByQEMU(device.File) {
		return &LeftError{path, "a QEMU has it open"}
	}
	// The mark goes last, so that a wipe that is cut short can be repeated.
	if err := device.zero(MarkSize, d.Size); err != nil {
		return err
	}
	if err := device.zero(0, min(MarkSize, d.Size)); err != nil {
		return err
	}
	if devmapper.ProvisioningOf(path) != devmapper.Unknown {
		device.discard(d.Size)
	}
	return nil
}

// LockedByQEMU reports whether some QEMU has an image open. QEMU locks one byte from 100
// on for each permission that it holds, and from 200 on for each that it denies to others.
func LockedByQEMU(file *os.File) bool { return IsLocked(file, 100, 200) }

// IsLocked reports whether another open file has a lock on any of these bytes.
func IsLocked(file *os.File, offset, length int64) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: length}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}
