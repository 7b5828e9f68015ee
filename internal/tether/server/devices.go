package server

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"handoff/internal/owned"
	"handoff/internal/tether"
)

// devices are a host's taps and bridges. Tests have a fake, since the kernel's need root.
type devices interface {
	find(name string) (netlink.Link, error)

	// openTap returns a file that has the name of a new tap. The tap goes when the file is closed.
	openTap(address net.HardwareAddr, mtu int) (*os.File, error)
	isTap(name string) bool
	// hasNWFilter reports whether libvirt has bound an nwfilter to a tap. It says yes in doubt.
	hasNWFilter(tap string) bool
	// capture follows the frames from an address that pass the device with this index.
	capture(device int, from net.HardwareAddr) (capture, error)

	// makeBridge can be repeated.
	makeBridge(name string, address net.HardwareAddr, mtu int) error
	// removeBridge leaves a bridge that has another address, and so is not ours.
	removeBridge(name string, address net.HardwareAddr) error
	// areBridgesFirewalled reports whether br_netfilter is loaded and on.
	areBridgesFirewalled() bool
	portsOf(bridge string) ([]string, error)
	attach(tap string, port tether.Port) error
	checkForwarding(port string) error
}

// kernel is the real devices.
type kernel struct{}

func (kernel) find(name string) (netlink.Link, error)    { return netlink.LinkByName(name) }
func (kernel) attach(tap string, port tether.Port) error { return port.Attach(tap) }
func (kernel) checkForwarding(port string) error         { return tether.CheckForwarding(port) }

func (kernel) openTap(address net.HardwareAddr, mtu int) (*os.File, error) {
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
	return os.NewFile(uintptr(fd), request.Name()), nil
}

func setUpTap(name string, address net.HardwareAddr, mtu int) error {
	device, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return errors.Join(
		netlink.LinkSetHardwareAddr(device, address), netlink.LinkSetMTU(device, mtu), keepHostOff(name),
	)
}

// keepHostOff keeps this host's own IP stack from using a device. Where there is no address, a
// check of the reverse path drops every IPv4 packet.
func keepHostOff(device string) error {
	for _, sysctl := range []string{"ipv4/conf/%s/rp_filter", "ipv6/conf/%s/disable_ipv6"} {
		err := os.WriteFile("/proc/sys/net/"+fmt.Sprintf(sysctl, device), []byte("1"), 0)
		// A host without IPv6 lacks the second.
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (kernel) isTap(name string) bool {
	_, err := os.Stat(filepath.Join("/sys/class/net", name, "tun_flags"))
	return err == nil
}

// libvirt has a file here for each tap that an nwfilter is bound to.
const nwfilterBindings = "/run/libvirt/nwfilter-binding"

func (kernel) hasNWFilter(tap string) bool {
	_, err := os.Stat(filepath.Join(nwfilterBindings, tap+".xml"))
	return !errors.Is(err, fs.ErrNotExist)
}

func (kernel) makeBridge(name string, address net.HardwareAddr, mtu int) error {
	device, err := netlink.LinkByName(name)
	if err != nil {
		// Snooping would hold back multicast, and have the bridge send frames of its own.
		device = &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
		attributes := device.Attrs()
		attributes.Name, attributes.MTU, attributes.HardwareAddr = name, mtu, address
		if err := netlink.LinkAdd(device); err != nil {
			return err
		}
	}
	if device.Attrs().Flags&net.FlagUp != 0 {
		return nil
	}
	if err := errors.Join(keepHostOff(name), netlink.LinkSetARPOff(device)); err != nil {
		return err
	}
	return netlink.LinkSetUp(device)
}

func (kernel) removeBridge(name string, address net.HardwareAddr) error {
	return owned.RemoveBridge(name, address)
}

func (kernel) areBridgesFirewalled() bool {
	return isOn("/proc/sys/net/bridge/bridge-nf-call-iptables") ||
		isOn("/proc/sys/net/bridge/bridge-nf-call-ip6tables")
}

func (kernel) portsOf(bridge string) (names []string, err error) {
	ports, err := os.ReadDir(filepath.Join("/sys/class/net", bridge, "brif"))
	for _, port := range ports {
		names = append(names, port.Name())
	}
	return names, err
}
