package server

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"handoff/internal/tether"
)

// fakeDevices are bridges that flood each frame to their other ports. A tap is one end of a socket pair.
type fakeDevices struct {
	t *testing.T

	mu     sync.Mutex
	byName map[string]*fakeDevice
	made   int
	// dropped has the EtherTypes that the bridges lose.
	dropped []int
}

type fakeDevice struct {
	attributes netlink.LinkAttrs
	// kernelEnd is nil for a bridge.
	kernelEnd *os.File
	bridge    string
	captures  []*fakeCapture
}

var errNoDevice = errors.New("there is no such device")

func newFakeDevices(t *testing.T) *fakeDevices {
	return &fakeDevices{t: t, byName: map[string]*fakeDevice{}}
}

// add is called with the lock.
func (f *fakeDevices) add(name string, address net.HardwareAddr, kernelEnd *os.File) *fakeDevice {
	f.made++
	attributes := netlink.LinkAttrs{Index: f.made, Name: name, HardwareAddr: address, Flags: net.FlagUp}
	f.byName[name] = &fakeDevice{attributes: attributes, kernelEnd: kernelEnd}
	return f.byName[name]
}

func (f *fakeDevices) find(name string) (netlink.Link, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if device := f.byName[name]; device != nil {
		return &netlink.Device{LinkAttrs: device.attributes}, nil
	}
	return nil, errNoDevice
}

func (f *fakeDevices) openTap(address net.HardwareAddr, _ int) (*os.File, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	name := fmt.Sprint("tap", f.made)
	device := f.add(name, address, os.NewFile(uintptr(ends[0]), name))
	context.AfterFunc(f.t.Context(), func() { device.kernelEnd.Close() })
	go func() {
		eachFrame(device.kernelEnd, func(frame []byte) { f.flood(device, frame) })
		f.remove(name)
	}()
	return os.NewFile(uintptr(ends[1]), name), nil
}

// eachFrame closes the file once its other end is closed.
func eachFrame(file *os.File, use func(frame []byte)) {
	defer file.Close()
	buffer := make([]byte, 1<<16)
	for size, err := file.Read(buffer); err == nil; size, err = file.Read(buffer) {
		use(slices.Clone(buffer[:size]))
	}
}

func (f *fakeDevices) flood(from *fakeDevice, frame []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if from.bridge == "" || slices.Contains(f.dropped, etherTypeOf(frame)) {
		return
	}
	for _, port := range f.byName {
		if port == from || port.bridge != from.bridge {
			continue
		}
		for _, c := range port.captures {
			c.see(frame)
		}
		_, _ = port.kernelEnd.Write(frame) // The tap may just have been closed.
	}
}

func etherTypeOf(frame []byte) int { return int(binary.BigEndian.Uint16(frame[12:])) }

func (f *fakeDevices) drop(etherTypes ...int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dropped = etherTypes
}

func (f *fakeDevices) remove(name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.byName, name)
}

func (*fakeDevices) isTap(name string) bool       { return strings.HasPrefix(name, "tap") }
func (*fakeDevices) hasNWFilter(string) bool      { return false }
func (*fakeDevices) areBridgesFirewalled() bool   { return false }
func (*fakeDevices) checkForwarding(string) error { return nil }

func (f *fakeDevices) makeBridge(name string, address net.HardwareAddr, _ int) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.byName[name] == nil {
		f.add(name, address, nil)
	}
	return nil
}

func (f *fakeDevices) removeBridge(name string, _ net.HardwareAddr) error {
	f.remove(name)
	return nil
}

func (f *fakeDevices) portsOf(bridge string) (names []string, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, device := range f.byName {
		if device.bridge == bridge {
			names = append(names, name)
		}
	}
	return names, nil
}

func (f *fakeDevices) attach(tap string, port tether.Port) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.byName[tap] == nil || f.byName[port.Bridge] == nil {
		return errNoDevice
	}
	f.byName[tap].bridge = port.Bridge
	return nil
}

func (f *fakeDevices) capture(index int, from net.HardwareAddr) (capture, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, device := range f.byName {
		if device.attributes.Index == index {
			c := &fakeCapture{from: from, frames: make(chan []byte, 64)}
			device.captures = append(device.captures, c)
			return c, nil
		}
	}
	return nil, errNoDevice
}

type fakeCapture struct {
	from   net.HardwareAddr
	frames chan []byte // never closed
}

func (c *fakeCapture) see(frame []byte) {
	if bytes.Equal(frame[6:12], c.from) && len(c.frames) < cap(c.frames) {
		c.frames <- frame
	}
}

func (c *fakeCapture) next(header []byte) (isOutgoing bool, err error) {
	select {
	case frame := <-c.frames:
		copy(header, frame)
		return true, nil
	default:
		return false, unix.EAGAIN
	}
}

func (*fakeCapture) close() {}

// A machine is a guest, or its neighbour at home, with a tap on a bridge.
type machine struct {
	tap *os.File
	mac net.HardwareAddr

	mu       sync.Mutex
	received [][]byte
}

func (f *fakeDevices) plugIn(bridge string, mac net.HardwareAddr) *machine {
	f.t.Helper()
	file, err := f.openTap(tether.TapAddress(mac), 0)
	must(f.t, err)
	must(f.t, f.attach(file.Name(), tether.Port{Bridge: bridge}))
	m := &machine{tap: file, mac: mac}
	go eachFrame(file, func(frame []byte) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.received = append(m.received, frame)
	})
	return m
}

func (m *machine) has(part []byte) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.ContainsFunc(m.received, func(frame []byte) bool { return bytes.Contains(frame, part) })
}

// reach sends a new text until the other machine has it, and returns that text.
func (m *machine) reach(t *testing.T, other *machine) []byte {
	t.Helper()
	const experimental = 0x88b5
	text := []byte(rand.Text())
	eventually(t, func() error {
		if other.has(text) {
			return nil
		}
		_, err := m.tap.Write(frameOf(other.mac, m.mac, experimental, text))
		return errors.Join(fmt.Errorf("no frame from %s has reached %s", m.mac, other.mac), err)
	})
	return text
}
