package server

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

// A tap is our port on a bridge. The kernel removes it when it is closed, or this process ends.
type tap struct {
	*os.File
	// card is the address of the guest's card.
	card net.HardwareAddr
}

// taps has a guest's, by their cards' numbers.
type taps [tether.MaxCards]atomic.Pointer[tap]

// open makes a card's tap unless it is there, and gives it the address that addressFor derives from the card's.
// Each of its frames goes to send as a packet.
func (all *taps) open(card tether.Card, addressFor func(card net.HardwareAddr) net.HardwareAddr, send func(packet []byte)) (*tap, error) {
	slot := &all[card.Number]
	if t := slot.Load(); t != nil {
		return t, nil
	}
	address, err := net.ParseMAC(card.MAC)
	if err != nil {
		return nil, err
	}
	t, err := openTap(addressFor(address), card.MTU)
	if err != nil {
		return nil, fmt.Errorf("make a tap: %w", err)
	}
	t.card = address
	slot.Store(t)
	go func() {
		t.read(card.Number, send)
		t.Close()
		slot.CompareAndSwap(t, nil) // One that somebody has removed is made again.
	}()
	return t, nil
}

// of returns nil for a card without a tap.
func (all *taps) of(number uint8) *tap {
	if number >= tether.MaxCards {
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

func openTap(address net.HardwareAddr, mtu int) (*tap, error) {
	request, err := unix.NewIfreq("tether%d")
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	if err == nil {
		err = setUpTap(request.Name(), address, mtu)
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return &tap{File: os.NewFile(uintptr(fd), request.Name())}, nil
}

func setUpTap(name string, address net.HardwareAddr, mtu int) error {
	device, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetHardwareAddr(device, address), netlink.LinkSetMTU(device, mtu), keepHostOff(name))
}

// randomAddress returns one that no guest and no bridge at home is likely to have.
func randomAddress() net.HardwareAddr {
	address := net.HardwareAddr{0xfe, 0xff, 0, 0, 0, 0}
	rand.Read(address[2:])
	return address
}

// keepHostOff has this host neither speak on a device nor listen to it. Where there is no address, a
// check of the reverse path drops every IPv4 packet.
func keepHostOff(device string) error {
	for _, path := range []string{"/proc/sys/net/ipv4/conf/%s/rp_filter", "/proc/sys/net/ipv6/conf/%s/disable_ipv6"} {
		// A host without IPv6 lacks the second.
		if err := os.WriteFile(fmt.Sprintf(path, device), []byte("1"), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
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

// isFromGuest reports whether the card itself sent a frame.
func (t *tap) isFromGuest(frame []byte) bool {
	return len(frame) >= 12 && slices.Equal(frame[6:12], t.card)
}

// announce teaches the switches where the card is, with a request of RARP as QEMU does after a migration.
func (t *tap) announce() {
	// Ethernet, IPv4, the lengths of their addresses, and the operation.
	request := []byte{0, 1, 0x08, 0x00, 6, 4, 0, 3}
	t.write(frameOf(everyone, t.card, unix.ETH_P_RARP, slices.Concat[[]byte](request, t.card, net.IPv4zero.To4(), t.card)))
}
