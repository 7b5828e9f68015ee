package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// These are Linux's iocb and io_event, for little-endian CPUs.
type (
	aioRequest struct {
		data                   uint64
		_                      [8]byte
		opcode, _              uint16
		descriptor             uint32
		buffer, length, offset uint64
		_                      [16]byte
	}
	aioEvent struct {
		data, request uint64
		result, _     int64
	}
)

// A load keeps a number of direct requests in flight on a disk.
type load struct {
	context  uintptr
	requests []aioRequest
	isRandom bool
	diskSize uint64
	next     uint64
}

// runLoad takes "DEVICE read|write|randread|randwrite SIZE DEPTH MILLISECONDS", and returns bytes a second.
func runLoad(args []string) (string, error) {
	var device, kind string
	var size, depth, milliseconds int
	if _, err := fmt.Sscan(strings.Join(args, " "), &device, &kind, &size, &depth, &milliseconds); err != nil {
		return "", err
	}
	file, err := os.OpenFile(device, os.O_RDWR|unix.O_DIRECT, 0)
	if err != nil {
		return "", err
	}
	defer file.Close()
	diskSize, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return "", err
	}
	buffer, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return "", err
	}
	defer func() { _ = unix.Munmap(buffer) }() // This fails only for memory that is not mapped.
	for i := range buffer {
		buffer[i] = byte(i) | 1
	}

	l := &load{isRandom: strings.HasPrefix(kind, "rand"), diskSize: uint64(diskSize)}
	request := aioRequest{descriptor: uint32(file.Fd()), buffer: uint64(uintptr(unsafe.Pointer(&buffer[0]))), length: uint64(size)}
	if strings.HasSuffix(kind, "write") {
		request.opcode = 1
	}
	for range depth {
		request.data = uint64(len(l.requests))
		l.requests = append(l.requests, request)
	}
	began := time.Now()
	done, err := l.runUntil(began.Add(time.Duration(milliseconds) * time.Millisecond))
	return fmt.Sprint(int64(float64(done) / time.Since(began).Seconds())), err
}

func (l *load) runUntil(end time.Time) (bytes int64, err error) {
	depth := uintptr(len(l.requests))
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, depth, uintptr(unsafe.Pointer(&l.context)), 0); errno != 0 {
		return 0, errno
	}
	defer func() { _, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, l.context, 0, 0) }() // The figure is good without it.
	events := make([]aioEvent, depth)
	var idle []*aioRequest
	for i := range l.requests {
		idle = append(idle, &l.requests[i])
	}
	for time.Now().Before(end) {
		if err := l.submit(idle); err != nil {
			return 0, err
		}
		idle = idle[:0]
		count, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, l.context, 1, depth, uintptr(unsafe.Pointer(&events[0])), 0, 0)
		if errno == unix.EINTR {
			continue
		} else if errno != 0 {
			return 0, errno
		}
		for _, event := range events[:count] {
			if event.result < 0 {
				return 0, unix.Errno(-event.result)
			}
			bytes += event.result
			idle = append(idle, &l.requests[event.data])
		}
	}
	return bytes, nil
}

func (l *load) submit(requests []*aioRequest) error {
	for _, r := range requests {
		l.next++
		if l.isRandom {
			l.next = rand.Uint64()
		}
		r.offset = l.next % (l.diskSize / r.length) * r.length
	}
	for len(requests) > 0 {
		taken, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, l.context, uintptr(len(requests)), uintptr(unsafe.Pointer(&requests[0])))
		if errno != 0 {
			return errno
		}
		requests = requests[taken:]
	}
	return nil
}
