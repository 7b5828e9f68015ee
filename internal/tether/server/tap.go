package server

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

// A tap is our port on a bridge. The kernel removes it when it is closed, or this process ends.
type tap struct {
	*os.File
	// mac is the address of the guest's interface.
	mac net.HardwareAddr
}

// taps has our taps for one guest, by the numbers of its interfaces.
type taps [tether.MaxInterfaces]atomic.Pointer[tap]

// open makes an interface's tap unless it is there. addressFor derives the tap's address from the guest's.
// Each of its frames goes to send as a packet.
func (all *taps) open(
	host devices, nic tether.Interface, addressFor func(net.HardwareAddr) net.HardwareAddr, send func(packet []byte),
) (*tap, error) {
	slot := &all[nic.Number]
	if t := slot.Load(); t != nil {
		return t, nil
	}
	address, err := net.ParseMAC(nic.MAC)
	if err != nil {
		return nil, err
	}
	file, err := host.openTap(addressFor(address), nic.MTU)
	if err != nil {
		return nil, fmt.Errorf("make a tap: %w", err)
	}
	t := &tap{File: file, mac: address}
	slot.Store(t)
	go func() {
		t.read(nic.Number, send)
		t.Close()
		slot.CompareAndSwap(t, nil) // One that somebody has removed is made again.
	}()
	return t, nil
}

// of returns nil for an interface without a tap.
func (all *taps) of(number uint8) *tap {
	if number >= tether.MaxInterfaces {
		return nil
	}
	return all[number].Load()
}

func (all *taps) closeOne(number uint8) {
	if t := all[number].Swap(nil); t != nil {
		t.Close()
	}
}

func (all *taps) close() {
	for number := range all {
		all.closeOne(uint8(number))
	}
}

// randomAddress returns one that no guest and no bridge at home is likely to have.
func randomAddress() net.HardwareAddr {
	address := net.HardwareAddr{0xfe, 0xff, 0, 0, 0, 0}
	rand.Read(address[2:])
	return address
}

// read returns once the tap is closed or removed.
func (t *tap) read(number uint8, send func(packet []byte)) {
	packet := make([]byte, tunnel.MaxPacket)
	packet[0] = number
	for {
		size, err := t.Read(packet[1:])
		if err != nil {
			return
		}
		send(slices.Clone(packet[:1+size]))
	}
}

// write may lose the frame, as a switch may.
func (t *tap) write(frame []byte) { _, _ = t.Write(frame) }

// isFromGuest reports whether the interface itself sent a frame.
func (t *tap) isFromGuest(frame []byte) bool {
	return len(frame) >= 12 && slices.Equal(frame[6:12], t.mac)
}

// announce teaches the switches where the interface is, with a request of RARP as QEMU does after a migration.
func (t *tap) announce() {
	// Ethernet, IPv4, the lengths of their addresses, and the operation.
	request := []byte{0, 1, 0x08, 0x00, 6, 4, 0, 3}
	request = slices.Concat[[]byte](request, t.mac, net.IPv4zero.To4(), t.mac)
	t.write(frameOf(broadcast, t.mac, unix.ETH_P_RARP, request))
}
