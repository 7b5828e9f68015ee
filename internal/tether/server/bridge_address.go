package server

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"handoff/internal/tether"
)

// A bridge that was given no address has the lowest of its ports', which may be that of the guest's tap. When that
// changes, the guest goes on sending to the old one until its neighbour cache expires.

// An announcement may be lost in the tunnel, so it is made in this many rounds.
const announcements = 3

// belowGuestsTap returns the address for our tap at home. With it, the bridge's address changes only if the guest's
// tap had supplied it, and then only as the tether begins and ends. The very same address will not do: the guest's
// tap has that away from home too, where its bridge would keep the frames that are meant for home.
func belowGuestsTap(nic net.HardwareAddr) net.HardwareAddr {
	const multicastBit = 1
	number := binary.BigEndian.Uint64(append([]byte{0, 0}, tether.TapAddress(nic)...))
	address := binary.BigEndian.AppendUint64(nil, number-1)[2:]
	address[0] &^= multicastBit
	return address
}

// An addressWatch tells the neighbours of a bridge at home, and so the guest, when its address has changed.
type addressWatch struct {
	address net.HardwareAddr
	// isOurTaps means that the bridge has taken that address from our tap.
	isOurTaps bool
	// due counts the announcements that are still to be made.
	due int
}

// repeat makes the announcements again, for a guest that may have missed them.
func (w *addressWatch) repeat() {
	if w.isOurTaps {
		w.due = announcements
	}
}

func (w *addressWatch) follow(host devices, nic tether.Interface) {
	own, err := net.ParseMAC(nic.MAC)
	if err != nil {
		return // keepTap reports this, and a missing bridge too.
	}
	bridge, err := host.find(nic.Port.Bridge)
	if err != nil {
		return
	}
	before := w.address
	w.address = bridge.Attrs().HardwareAddr
	w.isOurTaps = bytes.Equal(w.address, belowGuestsTap(own))
	if !bytes.Equal(w.address, before) && (before != nil || w.isOurTaps) {
		w.due = announcements
	}
	if w.due > 0 {
		w.due--
		_ = announceAddress(bridge) // Without it, neighbours find the new address by themselves, though late.
	}
}

func announceAddress(bridge netlink.Link) error {
	addresses, err := netlink.AddrList(bridge, netlink.FAMILY_ALL)
	if err != nil {
		return err
	}
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	for _, each := range addresses {
		address, isValid := netip.AddrFromSlice(each.IP)
		if !isValid || each.Flags&unix.IFA_F_TENTATIVE != 0 {
			continue
		}
		frame := announcementOf(bridge.Attrs().HardwareAddr, address.Unmap(), routesIPv6(bridge.Attrs().Name))
		if err := unix.Sendto(socket, frame, 0, &unix.SockaddrLinklayer{Ifindex: bridge.Attrs().Index}); err != nil {
			return err
		}
	}
	return nil
}

func routesIPv6(device string) bool {
	return isOn(fmt.Sprintf("/proc/sys/net/ipv6/conf/%s/forwarding", device))
}

// isOn takes the path of a sysctl, which is off if the kernel lacks it.
func isOn(path string) bool {
	value, err := os.ReadFile(path)
	return err == nil && !bytes.HasPrefix(value, []byte("0"))
}

// announcementOf returns a gratuitous ARP request, or an unsolicited neighbour advertisement.
func announcementOf(device net.HardwareAddr, address netip.Addr, isRouter bool) []byte {
	if address.Is4() {
		return frameOf(broadcast, device, unix.ETH_P_ARP, arpRequest(device, address, address))
	}
	const advertisement, routerFlag, overrideFlag, targetsAddress = 136, 0x80, 0x20, 2
	flags := byte(overrideFlag)
	if isRouter {
		flags |= routerFlag // Without it, the guest would drop its routes through this host.
	}
	header := []byte{advertisement, 0, 0, 0, flags, 0, 0, 0}
	message := slices.Concat[[]byte](header, address.AsSlice(), []byte{targetsAddress, 1}, device)
	allNodes := net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}
	return frameOf(allNodes, device, unix.ETH_P_IPV6, icmpv6Packet(address, netip.IPv6LinkLocalAllNodes(), message))
}
